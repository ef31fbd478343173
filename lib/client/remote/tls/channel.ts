import { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { LarderError } from "../../../core/errors.ts";
import { SECOND } from "../../../core/limits.ts";
import { systemRoots } from "../../../system/network.ts";
import { RetryableError } from "../failures.ts";
import { handshake, hostOf, type Outgoing, pinnedSender, type Send } from "./pinned.ts";
import * as problems from "./problems.ts";
import type { TlsSettings } from "./settings.ts";

/** Longer than a round trip, and shorter than any server waits for a first request. */
const HANG_UP_MS = 2 * SECOND;

/** The HTTPS connections to one server. */
export class Channel {
  #send: Send;
  #hasAnswered = false;

  constructor(private readonly url: string, private readonly tls: TlsSettings) {
    const { pin, identity } = tls;
    this.#send = pin === undefined
      ? trustingSender(tls)
      : pinnedSender(url, identity, (shown) => this.#judgePinned(pin, shown.fingerprint256));
  }

  /** A failure of TLS is a `LarderError`. Any other is passed on as it came. */
  async send(url: string, outgoing: Outgoing): Promise<Response> {
    const { authorities, identity } = this.tls;
    try {
      const response = await this.#send(url, outgoing);
      this.#hasAnswered = true;
      return response;
    } catch (error) {
      if (error instanceof LarderError) throw error;
      // What `openssl req -x509` makes is its own authority. `fetch` refuses it even if trusted.
      if (authorities && problems.wholeCause(error).includes("CaUsedAsEndEntity")) {
        this.#send = pinnedSender(this.url, identity, (shown) => this.#judgeOwnAuthority(shown));
        if (outgoing.body instanceof ReadableStream) throw error;
        return this.send(url, outgoing);
      }
      throw problems.tlsProblem(this.url, error, identity !== undefined) ??
        await this.#explainHangUp(error, outgoing.signal) ?? error;
    }
  }

  #judgePinned(pin: string, shown: string): LarderError | undefined {
    if (shown === pin) return undefined;
    const error = problems.otherCertificate(this.url, pin, shown);
    return this.tls.isAnnounced ? new RetryableError(error) : error;
  }

  #judgeOwnAuthority(shown: X509Certificate): LarderError | undefined {
    const isTrusted = this.tls.authorities!
      .some((pem) => new X509Certificate(pem).fingerprint256 === shown.fingerprint256);
    if (!isTrusted) return new problems.UnknownAuthority(this.url);
    if (Date.parse(shown.validTo) < Date.now()) return problems.outOfDate(this.url, "has expired");
    if (Date.parse(shown.validFrom) > Date.now()) {
      return problems.outOfDate(this.url, "is not valid yet");
    }
    const host = hostOf(this.url);
    if (isIP(host) ? shown.checkIP(host) : shown.checkHost(host)) return undefined;
    const names = shown.subjectAltName?.replace(/DNS:|IP Address:/g, "").split(", ");
    return problems.wrongHostName(this.url, names ?? []);
  }

  /** A server may refuse a client certificate by hanging up. Asked with none, it says why. */
  async #explainHangUp(error: unknown, signal: AbortSignal): Promise<LarderError | undefined> {
    const isHangUp = /close|reset|hang up|pipe/i.test(problems.wholeCause(error));
    if (this.#hasAnswered || !isHangUp) return undefined;
    if (!this.tls.identity) {
      return await hangsUpUnasked(this.url) ? problems.certificateRequired(this.url) : undefined;
    }
    const anonymous = new Channel(this.url, { ...this.tls, identity: undefined });
    try {
      const response = await anonymous.send(this.url, { method: "GET", headers: {}, signal });
      await response.body?.cancel();
    } catch (answer) {
      const isRequired =
        (answer as Error).message === problems.certificateRequired(this.url).message;
      if (isRequired) return problems.certificateRejected(this.url);
    }
    return undefined;
  }
}

/**
 * Whether the server ends a connection right after the handshake, with nothing sent. That is how
 * Larder's own refuses one without a certificate: its runtime loses the alert that would say so.
 */
async function hangsUpUnasked(url: string): Promise<boolean> {
  const shaken = await handshake(url, undefined).catch(() => undefined);
  if (!shaken) return false;
  const { socket } = shaken;
  return await new Promise((resolve) => {
    const timer = setTimeout(() => {
      resolve(false);
      socket.destroy();
    }, HANG_UP_MS);
    socket.resume().once("close", () => {
      clearTimeout(timer);
      resolve(true);
    });
  });
}

function trustingSender({ authorities = [], identity }: TlsSettings): Send {
  const client = Deno.createHttpClient({
    // The runtime adds its own roots.
    caCerts: [...systemRoots(), ...authorities],
    // HTTP/2 would put all requests on one connection, whose window then caps a long link.
    http2: false,
    ...identity,
  });
  return (url, outgoing) => fetch(url, { ...outgoing, client, redirect: "manual" });
}
