import type { BatchBuffer } from "../core/buffers.ts";
import { hasCode, LarderError } from "../core/errors.ts";
import { KiB, MINUTE, SECOND } from "../core/limits.ts";
import { API } from "../core/protocol.ts";
import { pause } from "../core/turns.ts";
import { note } from "../system/program.ts";
import { type Endpoint, LOOPBACK_HOSTS } from "./endpoint.ts";
import { notLarder, refusal, Setback, unreachable } from "./failures.ts";

/** Long enough for a server to restart or a laptop to change networks. */
const PATIENCE_MS = MINUTE;
const FIRST_BACKOFF_MS = 100;
/** Short, so that a watching client catches up soon after the server is back. */
const MAX_BACKOFF_MS = 3 * SECOND;
/** A longer `Retry-After` is more likely a mistake than a plan. */
const MAX_RETRY_AFTER_MS = 10 * MINUTE;
/** A request is sent again after this long without a byte in either direction. */
const STALL_MS = 2 * MINUTE;
/** The runtime sends a stream of slices this size faster than one large body. */
const UPLOAD_SLICE_BYTES = 256 * KiB;

/** One request, in a form that can be sent again. `moved` is to be called as bytes travel. */
interface Exchange<Result> {
  route: string;
  send?: { type: string; body(moved: () => void): BodyInit };
  receive(response: Response, moved: () => void): Promise<Result>;
}

/** Requests to the server's API, sent again for as long as their failure may pass. */
export class Connection {
  /** Milliseconds for which a request is retried, once the server has answered at all. */
  patience: number | "endless" = PATIENCE_MS;
  #endpoint?: Endpoint;
  #hasConnected = false;
  #isAway = false;

  constructor(private readonly find: () => Endpoint, private readonly signal: AbortSignal) {
    bypassProxyForLoopback();
  }

  /** Where the server was last looked for. */
  get url(): string {
    return (this.#endpoint ??= this.find()).url;
  }

  /** GET without a body, POST with one. */
  json<Answer>(route: string, body?: unknown): Promise<Answer> {
    return this.#request({
      route,
      send: body === undefined ? undefined : jsonBody(body),
      receive: (response) => this.#readJson(response),
    });
  }

  async upload(route: string, bytes: Uint8Array<ArrayBuffer>): Promise<void> {
    await this.#request({
      route,
      send: { type: "application/octet-stream", body: (moved) => slices(bytes, moved) },
      receive: (response) => this.#readJson(response),
    });
  }

  /** Posts JSON and gives the answer as a view of the buffer. */
  download(route: string, body: unknown, into: BatchBuffer): Promise<Uint8Array> {
    return this.#request({
      route,
      send: jsonBody(body),
      receive: async (response, moved) => {
        const bytes = response.body && await into.fill(response.body, moved);
        if (!bytes) throw notLarder(this.url, "its answer is not a batch");
        return bytes;
      },
    });
  }

  async #readJson<Answer>(response: Response): Promise<Answer> {
    if (response.headers.get("content-type")?.startsWith("application/json")) {
      try {
        const answer = await response.json();
        if (typeof answer === "object" && answer !== null) return answer;
      } catch (error) {
        if (!(error instanceof SyntaxError)) throw error;
      }
    }
    throw notLarder(this.url, "its answer is not in Larder's protocol");
  }

  async #request<Result>(exchange: Exchange<Result>): Promise<Result> {
    let failingSince: number | undefined;
    for (let backoff = FIRST_BACKOFF_MS;; backoff = Math.min(backoff * 2, MAX_BACKOFF_MS)) {
      this.signal.throwIfAborted();
      const endpoint = this.#endpoint ??= this.find();
      try {
        const result = await this.#attempt(endpoint, exchange);
        if (failingSince !== undefined) this.#sayBack();
        return result;
      } catch (error) {
        this.signal.throwIfAborted();
        // A local server that has only just started may have announced its token meanwhile.
        if (hasCode(error, "unauthorized") && this.#findsOtherToken(endpoint)) continue;
        if (!(error instanceof Setback)) throw error;
        failingSince ??= performance.now();
        const asked = Math.min(error.retryAfterMs, MAX_RETRY_AFTER_MS);
        const wait = Math.max(asked, backoff * (0.5 + Math.random() / 2));
        if (!this.#willWait(performance.now() + wait - failingSince)) throw error;
        // One dropped keep-alive connection is not news.
        if (backoff > FIRST_BACKOFF_MS || !this.#hasConnected) this.#sayAway(error);
        await pause(wait, this.signal);
        this.#endpoint = undefined;
      }
    }
  }

  async #attempt<Result>(endpoint: Endpoint, exchange: Exchange<Result>): Promise<Result> {
    const { url, token, stopped } = endpoint;
    if (stopped) throw unreachable(url, "it has stopped");
    using watchdog = new Watchdog(this.signal);
    const headers: Record<string, string> = { accept: "application/json" };
    if (token !== undefined) headers.authorization = `Bearer ${token}`;
    if (exchange.send) headers["content-type"] = exchange.send.type;
    try {
      const response = await fetch(url + API + exchange.route, {
        method: exchange.send ? "POST" : "GET",
        headers,
        body: exchange.send?.body(watchdog.moved),
        // Following one would take the token or the data to an address that nobody gave.
        redirect: "manual",
        signal: watchdog.signal,
      });
      this.#hasConnected = true;
      if (!response.ok) throw await refusal(endpoint, response);
      return await exchange.receive(response, watchdog.moved);
    } catch (error) {
      watchdog.abort();
      throw error instanceof LarderError ? error : unreachable(url, error);
    }
  }

  #findsOtherToken(tried: Endpoint): boolean {
    this.#endpoint = this.find();
    return this.#endpoint.token !== tried.token;
  }

  #willWait(ms: number): boolean {
    return this.patience === "endless" || (this.#hasConnected && ms <= this.patience);
  }

  #sayAway(error: Setback): void {
    if (!this.#isAway) note(`${error.message} Waiting for the server.`);
    this.#isAway = true;
  }

  #sayBack(): void {
    if (this.#isAway) note(`The server at ${this.url} is back.`);
    this.#isAway = false;
  }
}

/** Aborts one request when it stalls, or when the whole program is stopped. */
class Watchdog extends AbortController implements Disposable {
  #movedAt = performance.now();
  readonly #timer = setInterval(() => {
    if (performance.now() - this.#movedAt > STALL_MS) this.abort(new Error("it does not answer"));
  }, STALL_MS / 10);
  readonly #stop = (): void => this.abort();
  readonly moved = (): void => void (this.#movedAt = performance.now());

  constructor(private readonly program: AbortSignal) {
    super();
    program.addEventListener("abort", this.#stop);
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
    this.program.removeEventListener("abort", this.#stop);
  }
}

function jsonBody(value: unknown): Exchange<unknown>["send"] {
  const text = JSON.stringify(value);
  return { type: "application/json", body: () => text };
}

function slices(bytes: Uint8Array, moved: () => void): ReadableStream<Uint8Array> {
  let sent = 0;
  return new ReadableStream({
    pull(controller): void {
      moved();
      if (sent >= bytes.length) return controller.close();
      controller.enqueue(bytes.subarray(sent, sent += UPLOAD_SLICE_BYTES));
    },
  });
}

/** The runtime would hand even a local server's token to `HTTP_PROXY`. It reads this at first use. */
function bypassProxyForLoopback(): void {
  const listed = (Deno.env.get("NO_PROXY") ?? Deno.env.get("no_proxy"))?.split(",") ?? [];
  const loopback = LOOPBACK_HOSTS.map((host) => host.replace(/[[\]]/g, ""));
  if (!listed.includes("*")) {
    Deno.env.set("NO_PROXY", [...new Set([...listed, ...loopback])].join(","));
  }
}
