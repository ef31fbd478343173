/** The socket: opening it, and closing it without cutting off what is in flight. */
import { isIPv6 } from "node:net";
import { causeOf, LarderError } from "../core/errors.ts";
import { SECOND } from "../core/limits.ts";
import { quoted } from "../core/text.ts";
import { pause } from "../core/turns.ts";
import type { Answer } from "./route.ts";

/** How long a stop waits for requests. Under the 10 s after which Docker kills a process. */
const STOP_GRACE_MS = 8 * SECOND;

export interface Listener extends AsyncDisposable {
  /** With the host as it was given. */
  address: string;
  /** What a program on this machine connects to. Differs for a host such as `0.0.0.0`. */
  url: string;
}

const LOOPBACK_OF: Record<string, string> = { "0.0.0.0": "127.0.0.1", "::": "::1" };

export function listen(
  { host, port }: { host: string; port: number },
  answer: Answer,
  log: (line: string) => void,
): Listener {
  const inFlight = new Set<Promise<Response>>();
  let stopping = false;

  const server = bind(host, port, (request, { remoteAddr }) => {
    if (stopping) return refuseWhileStopping();
    const peer = { address: remoteAddr.hostname, isTls: false };
    const response = answer(request, peer).finally(() => inFlight.delete(response));
    inFlight.add(response);
    return response;
  }, log);

  async function stop(): Promise<void> {
    stopping = true;
    const drained = new AbortController();
    // `shutdown` waits for answers that are being sent, but cuts off bodies that are being read.
    const closed = Promise.allSettled(inFlight)
      .then(() => server.shutdown())
      .then(() => drained.abort());
    await Promise.race([closed, pause(STOP_GRACE_MS, drained.signal)]);
    if (drained.signal.aborted) return;
    log(`Gave up on requests that were still open after ${STOP_GRACE_MS / SECOND} s.`);
    server.unref();
  }

  const urlOf = (name: string): string =>
    `http://${isIPv6(name) ? `[${name}]` : name}:${server.addr.port}`;
  return {
    address: urlOf(host),
    url: urlOf(LOOPBACK_OF[host] ?? host),
    [Symbol.asyncDispose]: stop,
  };
}

function bind(
  hostname: string,
  port: number,
  handler: Deno.ServeHandler<Deno.NetAddr>,
  log: (line: string) => void,
): Deno.HttpServer<Deno.NetAddr> {
  // The runtime's own handlers would print a banner, and a stack trace for an answer that broke off.
  const onError = (error: unknown): Response => {
    log(`An answer failed: ${causeOf(error)}`);
    return new Response(null, { status: 500 });
  };
  try {
    return Deno.serve({ hostname, port, onListen() {}, onError }, handler);
  } catch (error) {
    throw cannotListen(error, hostname, port);
  }
}

function cannotListen(error: unknown, host: string, port: number): LarderError {
  if (error instanceof Deno.errors.AddrInUse) {
    return new LarderError(
      "unavailable",
      `Port ${port} on ${host} is already in use.`,
      "Stop the program that has it, which may be another Larder, or choose another with --port.",
    );
  }
  return new LarderError(
    "unavailable",
    `Cannot listen on port ${port} of ${quoted(host)}: ${causeOf(error)}.`,
    error instanceof Deno.errors.PermissionDenied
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
