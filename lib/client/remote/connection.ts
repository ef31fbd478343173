import type { BatchBuffer } from "../../core/buffers.ts";
import { hasCode, type LarderError } from "../../core/errors.ts";
import { DAY, MINUTE, SECOND } from "../../core/limits.ts";
import { pause } from "../../core/scheduling.ts";
import { bypassProxyForLoopback } from "../../system/network.ts";
import type { Endpoint } from "./endpoint.ts";
import { notLarder, RetryableError } from "./failures.ts";
import { type ApiRequest, Attempt } from "./wire/attempt.ts";
import { NetworkLink } from "./wire/network_link.ts";
import { warnIfExposed } from "./wire/transport.ts";

/** Long enough for a server to restart or a laptop to change networks. */
const RETRY_FOR_MS = MINUTE;
const FIRST_BACKOFF_MS = 100;
/** Short, so that a watching client catches up soon after the server is back. */
const MAX_BACKOFF_MS = 3 * SECOND;
/** A longer `Retry-After` is more likely a mistake than a plan. */
const MAX_RETRY_AFTER_MS = 10 * MINUTE;
/** Outlasts a few lost packets in a row, and a change of Wi-Fi access point. */
const STALL_MS = 15 * SECOND;
/** Each stall of a request doubles its timeout, this often: from 15 s to 16 minutes. */
const MAX_DOUBLINGS = 6;
/** A longer timeout is as good as none, and would overflow a timer. */
const MAX_STALL_MS = DAY;
/** After this many tries a request's bytes are no progress: something cuts it off every time. */
const MAX_TRIES_AS_PROGRESS = 30;
/** How much of the longest quiet spell is remembered from one upload to the next. */
const QUIET_MEMORY = 0.8;

export interface WireOptions {
  /** Bytes a second, for all requests and both directions together. */
  limitRate?: number;
  /** Milliseconds without a sign of life after which a request is sent again. */
  stallTimeout?: number;
  /** Hears of outages, and of a connection that is not private. */
  log?(line: string): void;
}

/** What has happened to one request so far. */
interface RetryState {
  failures: number;
  stalls: number;
}

/** Requests to the server's API, sent again for as long as their failure may pass. */
export class Connection {
  /** Milliseconds without any progress before a failure is final, once the server has answered. */
  retryForMs: number | "endless" = RETRY_FOR_MS;
  /** Present while its requests fail, and are being sent again. */
  outage?: LarderError;
  readonly #stallMs: number;
  readonly #log: (line: string) => void;
  #endpoint?: Endpoint;
  #hasConnected = false;
  #progressedAt = 0;
  /** How long uploads that went well were quiet lately. Long behind a proxy that buffers them. */
  #usualQuietMs = 0;

  constructor(
    private readonly find: () => Endpoint,
    private readonly signal: AbortSignal,
    private readonly options: WireOptions = {},
    private readonly shared = { link: new NetworkLink(options.limitRate), hasSaidOutage: false },
  ) {
    this.#stallMs = options.stallTimeout ?? STALL_MS;
    this.#log = options.log ?? (() => {});
    bypassProxyForLoopback();
  }

  /** One that can be stopped by itself. They share the rate limit, and say an outage once. */
  fork(signal: AbortSignal): Connection {
    return new Connection(this.find, signal, this.options, this.shared);
  }

  /** Where the server was last looked for. */
  get url(): string {
    return (this.#endpoint ??= this.find()).url;
  }

  /** GET without a body, POST with one. */
  async json<Answer>(route: string, value?: unknown): Promise<Answer> {
    const body = value === undefined ? undefined : await this.#jsonBody(value);
    return this.#parse(await this.#request({ route, body }));
  }

  async upload(route: string, bytes: Uint8Array<ArrayBuffer>): Promise<void> {
    this.#parse(await this.#request({ route, body: await this.#body("batch", bytes) }));
  }

  /** Posts JSON and gives the answer as a view of the buffer. */
  async download(route: string, value: unknown, into: BatchBuffer): Promise<Uint8Array> {
    const body = await this.#jsonBody(value);
    return this.shared.link.inTurn(() => this.#request({ route, body, into }));
  }

  #jsonBody(value: unknown): Promise<ApiRequest["body"]> {
    return this.#body("json", new TextEncoder().encode(JSON.stringify(value)));
  }

  async #body(kind: "json" | "batch", raw: Uint8Array<ArrayBuffer>): Promise<ApiRequest["body"]> {
    const packed = await this.shared.link.compressors[kind].pack(
      raw,
      this.shared.link.rate("up", this.url),
    );
    return { kind, bytes: packed ?? raw, isPacked: packed !== undefined };
  }

  #parse<Answer>(bytes: Uint8Array): Answer {
    try {
      const answer = JSON.parse(new TextDecoder().decode(bytes));
      if (typeof answer === "object" && answer !== null) return answer;
    } catch (error) {
      if (!(error instanceof SyntaxError)) throw error;
    }
    throw notLarder(this.url);
  }

  async #request(request: ApiRequest): Promise<Uint8Array> {
    const retries: RetryState = { failures: 0, stalls: 0 };
    let failingSince: number | undefined;
    while (true) {
      this.signal.throwIfAborted();
      const endpoint = this.#endpoint ??= this.find();
      warnIfExposed(endpoint.url, this.#log);
      try {
        const answer = await this.#attempt(endpoint, request, retries);
        this.outage = undefined;
        if (retries.failures > 0) this.#reportRecovery();
        return answer;
      } catch (error) {
        this.signal.throwIfAborted();
        // A local server that has only just started may have announced its token meanwhile.
        if (hasCode(error, "unauthorized") && this.#findsOtherToken(endpoint)) continue;
        if (!(error instanceof RetryableError)) throw error;
        failingSince = Math.max(failingSince ?? performance.now(), this.#progressedAt);
        const backoff = Math.min(FIRST_BACKOFF_MS * 2 ** retries.failures++, MAX_BACKOFF_MS);
        const asked = Math.min(error.retryAfterMs, MAX_RETRY_AFTER_MS);
        const wait = Math.max(asked, backoff * (0.5 + Math.random() / 2));
        if (!this.#willWait(performance.now() + wait - failingSince)) throw error;
        // One dropped keep-alive connection is not news.
        if (retries.failures > 1 || !this.#hasConnected) this.#reportOutage(error);
        await pause(wait, this.signal);
        this.#endpoint = undefined;
      }
    }
  }

  async #attempt(
    endpoint: Endpoint,
    request: ApiRequest,
    retries: RetryState,
  ): Promise<Uint8Array> {
    const isUpload = request.body?.kind === "batch";
    const firstStallMs = Math.max(this.#stallMs, isUpload ? 2 * this.#usualQuietMs : 0);
    const progressed = (): void => void (this.#progressedAt = performance.now());
    using attempt = new Attempt(endpoint, this.shared.link, {
      signal: this.signal,
      stallMs: Math.min(firstStallMs * 2 ** Math.min(retries.stalls, MAX_DOUBLINGS), MAX_STALL_MS),
      connected: () => this.#hasConnected = true,
      progressed: retries.failures < MAX_TRIES_AS_PROGRESS ? progressed : () => {},
    });
    const { watchdog } = attempt;
    try {
      const answer = await attempt.run(request);
      progressed();
      if (isUpload) {
        this.#usualQuietMs = Math.max(watchdog.longestQuietMs, this.#usualQuietMs * QUIET_MEMORY);
      }
      return answer;
    } catch (error) {
      if (watchdog.hasStalled) retries.stalls++;
      // A proxy may have been taking it in all along, so it deserves the longer timeout.
      if (watchdog.hasStalled && watchdog.isUnseen && retries.stalls <= MAX_DOUBLINGS) progressed();
      throw error;
    }
  }

  #findsOtherToken(tried: Endpoint): boolean {
    this.#endpoint = this.find();
    return this.#endpoint.token !== tried.token;
  }

  #willWait(ms: number): boolean {
    return this.retryForMs === "endless" || (this.#hasConnected && ms <= this.retryForMs);
  }

  #reportOutage(error: RetryableError): void {
    this.outage = error;
    if (!this.shared.hasSaidOutage) this.#log(`${error.message} Waiting for the server.`);
    this.shared.hasSaidOutage = true;
  }

  #reportRecovery(): void {
    if (this.shared.hasSaidOutage) this.#log(`The server at ${this.url} is back.`);
    this.shared.hasSaidOutage = false;
  }
}
