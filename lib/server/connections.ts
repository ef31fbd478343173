/**
 * Accepts connections and serves HTTP on each. `Deno.serve` has no limit on their number or on the
 * time that headers take, and ends the process when it runs out of descriptors. So this accepts them
 * itself, and hands each to the code behind `Deno.serve`.
 */
import { readFileSync } from "node:fs";
import { SECOND } from "../core/limits.ts";
import { pause } from "../core/scheduling.ts";

/** For a request's headers, and for the wait before them. A slow link needs a few seconds. */
export const STALL_MS = 30 * SECOND;
/** A client opens fewer than ten. */
const MAX_CONNECTIONS = 2048;
/** For the runtime, the catalog, packs, uploads and the bucket. */
const OTHER_DESCRIPTORS = 160;
const ACCEPT_RETRY_MS = 100;

export type Handler = Deno.ServeHandler<Deno.NetAddr>;

type ServeConnection = (
  connection: Deno.Conn,
  signal: AbortSignal,
  handler: Handler,
  onError: (error: unknown) => Response,
  onListen: () => void,
) => Deno.HttpServer;

/** The runtime's own `node:http2` is built on it. The tests fail on a runtime that lacks it. */
const serveConnection: ServeConnection = Reflect.get(Deno, Reflect.get(Deno, "internal"))
  .serveHttpOnConnection;

/** How many may be open, if each takes so many descriptors. */
export function connectionLimit(descriptorsEach: number): number {
  let limit = Infinity;
  try {
    limit = Number(
      /^Max open files +(\d+)/m.exec(readFileSync("/proc/self/limits", "utf8"))?.[1] ?? limit,
    );
  } catch { /* Elsewhere the runtime raises the limit well above what is needed. */ }
  return Math.max(
    8,
    Math.min(MAX_CONNECTIONS, Math.floor((limit - OTHER_DESCRIPTORS) / descriptorsEach)),
  );
}

interface Connection {
  http: Deno.HttpServer;
  cutOff: AbortController;
  requests: number;
  deadline?: ReturnType<typeof setTimeout>;
}

export interface ConnectionOptions {
  limit: number;
  stallMs: number;
  onError(error: unknown): Response;
}

export class Connections {
  readonly #open = new Set<Connection>();
  /** Those without a request, the longest waiting first. */
  readonly #waiting = new Set<Connection>();
  #isClosed = false;

  constructor(
    private readonly listener: Deno.TcpListener,
    private readonly handler: Handler,
    private readonly options: ConnectionOptions,
  ) {
    this.#acceptAll();
  }

  async #acceptAll(): Promise<void> {
    while (!this.#isClosed) {
      try {
        await this.#admit(await this.listener.accept());
      } catch {
        // A connection that was reset at once, or no descriptor for it.
        if (!this.#isClosed) await pause(ACCEPT_RETRY_MS);
      }
    }
  }

  /** At the limit, one that says nothing makes room, so that a flood of them locks nobody out. */
  async #admit(socket: Deno.TcpConn): Promise<void> {
    const [idlest] = this.#open.size < this.options.limit ? [] : this.#waiting;
    idlest?.cutOff.abort();
    await idlest?.http.finished;
    if (this.#isClosed || (!idlest && this.#open.size >= this.options.limit)) return socket.close();
    try {
      socket.setNoDelay(true);
    } catch { /* It has been reset, which its first read will show. */ }
    const cutOff = new AbortController();
    const handle: Handler = (request, info) => {
      connection.requests++;
      this.#stopWaiting(connection);
      const done = (): void => void (--connection.requests === 0 && this.#wait(connection));
      info.completed.then(done, done);
      return this.handler(request, info);
    };
    const http = serveConnection(socket, cutOff.signal, handle, this.options.onError, () => {});
    const connection: Connection = { http, cutOff, requests: 0 };
    const forget = (): void => {
      this.#open.delete(connection);
      this.#stopWaiting(connection);
    };
    this.#open.add(connection);
    this.#wait(connection);
    http.finished.then(forget, forget);
  }

  #wait(connection: Connection): void {
    if (!this.#open.has(connection)) return;
    this.#waiting.add(connection);
    // Not cut off: the last answer may still be on its way over a slow link.
    connection.deadline = setTimeout(() => connection.http.shutdown(), this.options.stallMs);
  }

  #stopWaiting(connection: Connection): void {
    this.#waiting.delete(connection);
    clearTimeout(connection.deadline);
  }

  /** Waits for answers that are being sent, but cuts off bodies that are being read. */
  async close(): Promise<void> {
    if (!this.#isClosed) this.listener.close();
    this.#isClosed = true;
    await Promise.all([...this.#open].map(({ http }) => http.shutdown()));
  }

  cutOff(): void {
    this.close();
    for (const { cutOff } of this.#open) cutOff.abort();
  }
}
