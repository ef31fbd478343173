/** The socket: opening it, and closing it without cutting off what is in flight. */
import { isIPv6 } from "node:net";
import { causeOf, LarderError, systemCode } from "../core/errors.ts";
import { SECOND } from "../core/limits.ts";
import { pause } from "../core/scheduling.ts";
import { quoted } from "../core/text.ts";
import { isLoopback } from "../system/network.ts";
import { connectionLimit, Connections, STALL_MS } from "./connections.ts";
import { rawPath } from "./http/request.ts";
import type { Answer, Peer } from "./route.ts";
import type { Credentials } from "./tls/credentials.ts";
import { Front } from "./tls/front.ts";
import { INNER_HOST } from "./tls/tunnel.ts";

/** How long a stop waits for requests. Under the 10 s after which Docker kills a process. */
const STOP_GRACE_MS = 8 * SECOND;

export interface Listener extends AsyncDisposable {
  /** With the host as it was given. */
  address: string;
  /** What a program on this machine connects to. Differs for a host such as `0.0.0.0`. */
  url: string;
}

const LOOPBACK_OF: Record<string, string> = { "0.0.0.0": "127.0.0.1", "::": "::1" };

interface Where {
  host: string;
  port: number;
  stallMs?: number;
}

type AsyncHandler = (
  request: Request,
  info: Deno.ServeHandlerInfo<Deno.NetAddr>,
) => Promise<Response>;

export function listen(where: Where, answer: Answer, log: (line: string) => void): Listener {
  const { port, stop } = serve(
    where,
    connectionLimit(1),
    (request, { remoteAddr }) => answer(request, { address: remoteAddr.hostname, isTls: false }),
    log,
  );
  return { ...urlsOf("http", where.host, port), [Symbol.asyncDispose]: () => stop() };
}

export interface TlsListener extends Listener {
  /** Applies to new connections. */
  renew(credentials: Credentials): void;
}

export async function listenWithTls(
  where: Where,
  credentials: Credentials,
  answer: Answer,
  log: (line: string) => void,
): Promise<TlsListener> {
  await using opened = new AsyncDisposableStack();
  const { stallMs = STALL_MS } = where;
  // Each has its own socket, and both ends of the one on loopback.
  const limit = connectionLimit(3);
  const inner = serve({ host: INNER_HOST, port: 0, stallMs }, limit, async (request, info) => {
    const tunnel = front.tunnelFrom(info.remoteAddr);
    if (tunnel === undefined) return refusePlain();
    tunnel.keepOpenUntil(info.completed);
    if (tunnel.peer.isTls) {
      // A new Request would resolve the `..` that routes must see in order to refuse it.
      const value = request.url.replace(/^http:/, "https:");
      return await answer(Object.defineProperty(request, "url", { value }), tunnel.peer);
    }
    const isLet = credentials.clientCa !== undefined && isLocalHealthCheck(request, tunnel.peer);
    return isLet ? await answer(request, tunnel.peer) : refusePlain();
  }, log);
  const front = new Front(() => credentials, { innerPort: inner.port, stallMs, limit });
  opened.use(front);
  opened.defer(() => inner.stop(() => front.flush()));
  const port = await front.listen(where.host, where.port).catch((error) => {
    throw cannotListen(error, where.host, where.port);
  });
  const running = opened.move();
  return {
    ...urlsOf("https", where.host, port),
    renew: (renewed) => void (credentials = renewed),
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}

/** A container's health check has no client certificate, so it cannot finish a handshake. */
function isLocalHealthCheck(request: Request, { address }: Peer): boolean {
  return ["GET", "HEAD"].includes(request.method) && rawPath(request) === "/health" &&
    isLoopback(address);
}

function serve(
  { host, port, stallMs = STALL_MS }: Where,
  limit: number,
  handle: AsyncHandler,
  log: (line: string) => void,
) {
  const inFlight = new Set<Promise<Response>>();
  let stopping = false;

  // The runtime's own handler would print a stack trace for an answer that broke off.
  const onError = (error: unknown): Response => {
    log(`An answer failed: ${causeOf(error)}`);
    return new Response(null, { status: 500 });
  };
  const socket = bind(host, port);
  const server = new Connections(socket, (request, info) => {
    if (stopping) return refuseWhileStopping();
    const response = handle(request, info).finally(() => inFlight.delete(response));
    inFlight.add(response);
    return response;
  }, { limit, stallMs, onError });

  async function stop(flush?: () => Promise<void>): Promise<void> {
    stopping = true;
    const drained = new AbortController();
    const closed = Promise.allSettled(inFlight)
      .then(() => server.close())
      .then(flush)
      .then(() => drained.abort());
    await Promise.race([closed, pause(STOP_GRACE_MS, drained.signal)]);
    if (drained.signal.aborted) return;
    log(`Gave up on requests that were still open after ${STOP_GRACE_MS / SECOND} s.`);
    server.cutOff();
  }

  return { port: socket.addr.port, stop };
}

function urlsOf(scheme: string, host: string, port: number): { address: string; url: string } {
  const urlOf = (name: string): string =>
    `${scheme}://${isIPv6(name) ? `[${name}]` : name}:${port}`;
  return { address: urlOf(host), url: urlOf(LOOPBACK_OF[host] ?? host) };
}

function bind(hostname: string, port: number): Deno.TcpListener {
  try {
    return Deno.listen({ hostname, port });
  } catch (error) {
    throw cannotListen(error, hostname, port);
  }
}

function cannotListen(error: unknown, host: string, port: number): LarderError {
  if (error instanceof Deno.errors.AddrInUse || systemCode(error) === "EADDRINUSE") {
    return new LarderError(
      "unavailable",
      `Port ${port} on ${host} is already in use.`,
      "Stop the program that has it, which may be another Larder, or choose another with --port.",
    );
  }
  return new LarderError(
    "unavailable",
    `Cannot listen on port ${port} of ${quoted(host)}: ${causeOf(error)}.`,
    error instanceof Deno.errors.PermissionDenied || systemCode(error) === "EACCES"
      ? "Choose a port from 1024 up with --port."
      : "Give --host an address of this machine, such as 127.0.0.1, or 0.0.0.0 for all of them.",
  );
}

function refuseWhileStopping(): Response {
  return Response.json(
    new LarderError("unavailable", "The server is stopping.", "Try again when it is back."),
    { status: 503, headers: { "Retry-After": "1", "Connection": "close" } },
  );
}

function refusePlain(): Response {
  return Response.json(
    new LarderError(
      "https-required",
      "This server speaks HTTPS, and the request was plain HTTP.",
      "Start the address with https://.",
    ),
    { status: 400, headers: { "Connection": "close" } },
  );
}
