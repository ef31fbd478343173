/**
 * Requests to a server that is known by its very certificate. `fetch` can only add authorities,
 * and never shows the certificate that it accepted, so these go through `node:https`.
 */
import { X509Certificate } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { Agent, request } from "node:https";
import { isIP } from "node:net";
import { type Duplex, Readable } from "node:stream";
import { pipeline } from "node:stream/promises";
import { connect, type TLSSocket } from "node:tls";
import { SECOND } from "../../../core/limits.ts";
import { unusable } from "./problems.ts";
import type { TlsSettings } from "./settings.ts";

/** A handshake has no request yet whose end would close it. */
const HANDSHAKE_MS = 30 * SECOND;

export interface Outgoing {
  method: string;
  headers: Record<string, string>;
  body?: Uint8Array<ArrayBuffer> | ReadableStream<Uint8Array>;
  signal: AbortSignal;
}

export type Send = (url: string, outgoing: Outgoing) => Promise<Response>;

/** The host of a URL, without the brackets around an IPv6 address. */
export function hostOf(url: string): string {
  return new URL(url).hostname.replace(/[[\]]/g, "");
}

/** Connects to any certificate. The caller judges it before it sends anything. */
export function handshake(
  url: string,
  identity: TlsSettings["identity"],
): Promise<{ socket: TLSSocket; shown: X509Certificate }> {
  const host = hostOf(url);
  return new Promise((resolve, reject) => {
    const socket = connect({
      host,
      port: Number(new URL(url).port || 443),
      servername: isIP(host) ? undefined : host,
      rejectUnauthorized: false,
      ...identity,
    });
    const timer = setTimeout(() => socket.destroy(new Error("it does not answer")), HANDSHAKE_MS);
    socket.setNoDelay(true).on("error", reject).once("close", () => {
      clearTimeout(timer);
      reject(new Error("connection closed"));
    });
    socket.once("secureConnect", () => {
      clearTimeout(timer);
      try {
        const shown = new X509Certificate(socket.getPeerCertificate().raw);
        if (isVersion3(shown)) resolve({ socket, shown });
        else socket.destroy(unusable(url));
      } catch {
        socket.destroy(new Error("its certificate cannot be read"));
      }
    });
  });
}

/** With an older one, the runtime does not check that the server holds the certificate's key. */
function isVersion3({ raw }: X509Certificate): boolean {
  // In DER, the version is the first field inside two sequences.
  const inside = (at: number): number => at + 2 + (raw[at + 1] & 0x80 ? raw[at + 1] & 0x7f : 0);
  const start = inside(inside(0));
  return raw.toString("hex", start, start + 5) === "a003020102";
}

/** `judge` sees each new connection's certificate, and gives an error to refuse it. */
export function pinnedSender(
  server: string,
  identity: TlsSettings["identity"],
  judge: (shown: X509Certificate) => Error | undefined,
): Send {
  // A request gets its socket only after the judgement, so no byte of it can leave earlier.
  const createConnection = (_: unknown, done: (error: unknown, socket?: Duplex) => void): void => {
    handshake(server, identity).then(({ socket, shown }) => {
      const refusal = judge(shown);
      if (!refusal) return done(null, socket);
      socket.destroy();
      done(refusal);
    }, done);
  };
  const agent = Object.assign(new Agent({ keepAlive: true }), { createConnection });
  return (url, outgoing) => send(agent, url, outgoing);
}

async function send(agent: Agent, url: string, outgoing: Outgoing): Promise<Response> {
  const { method, headers, body, signal } = outgoing;
  signal.throwIfAborted();
  const incoming = await new Promise<IncomingMessage>((resolve, reject) => {
    const sending = request(url, { agent, method, headers }, resolve).on("error", reject);
    const abort = (): void => {
      reject(signal.reason);
      sending.destroy(signal.reason);
    };
    signal.addEventListener("abort", abort);
    sending.once("close", () => signal.removeEventListener("abort", abort));
    if (body instanceof ReadableStream) {
      pipeline(Readable.from(body, { highWaterMark: 1 }), sending).catch(reject);
    } else sending.end(body);
  });
  const status = incoming.statusCode!;
  const isEmpty = [204, 205, 304].includes(status);
  if (isEmpty) incoming.resume();
  return new Response(isEmpty ? null : ReadableStream.from<Uint8Array>(incoming), {
    status,
    headers: Object.entries(incoming.headers).map(([name, value]) => [name, String(value)]),
  });
}
