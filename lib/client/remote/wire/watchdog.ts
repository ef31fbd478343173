import type { RequestProgress } from "../../../core/wire.ts";
import { pause } from "../../../core/scheduling.ts";

/** Checks a request this often within one timeout. */
const CHECKS = 6;
/** Quiet checks before the server is asked, so that a healthy request costs no query. */
const CHECKS_BEFORE_QUERY = 2;

/** Aborts one request when it stalls, or when the whole program is stopped. */
export class Watchdog extends AbortController implements Disposable {
  hasStalled = false;
  /** The server can be reached but has not seen the request, as behind a proxy that buffers. */
  isUnseen = false;
  longestQuietMs = 0;
  // Checks are counted, not time, so that a busy or suspended client blames no request for it.
  #quietChecks = 0;
  #waits = 0;
  #received = 0;
  readonly #timer: ReturnType<typeof setInterval>;
  readonly #stop = (): void => this.abort();
  readonly #queries = new Set<AbortController>();

  /** `queryProgress` gives nothing if the server is silent. `progressed` hears what it confirms. */
  constructor(
    private readonly program: AbortSignal,
    private readonly timeoutMs: number,
    private readonly queryProgress: (signal: AbortSignal) => Promise<RequestProgress | undefined>,
    private readonly progressed: () => void,
  ) {
    super();
    if (program.aborted) this.abort();
    program.addEventListener("abort", this.#stop);
    this.#timer = setInterval(() => this.#check(), timeoutMs / CHECKS);
  }

  /** Bytes went into the socket. They may get no further than its buffer. */
  moved(): void {
    this.#quietChecks = 0;
  }

  /** Bytes are known to have crossed the link, or the server is at work. */
  confirmed(): void {
    this.isUnseen = false;
    this.moved();
    this.progressed();
  }

  /** A wait of the client's own choosing, which is no stall. */
  async wait(ms: number): Promise<void> {
    if (ms <= 0) return;
    this.#waits++;
    await pause(ms, this.signal);
    this.#waits--;
  }

  #check(): void {
    if (this.#waits > 0) return;
    const quietMs = this.#quietChecks++ * this.timeoutMs / CHECKS;
    this.longestQuietMs = Math.max(this.longestQuietMs, quietMs);
    if (this.#quietChecks > CHECKS) {
      this.hasStalled = true;
      this.abort(new Error("it does not answer"));
    } else if (this.#quietChecks >= CHECKS_BEFORE_QUERY) this.#query();
  }

  /** Queries overlap: one may be slow on a full link, or be sent on a dead connection. */
  async #query(): Promise<void> {
    const query = new AbortController();
    this.#queries.add(query);
    if (this.#queries.size > CHECKS) this.#queries.values().next().value!.abort();
    const progress = await this.queryProgress(query.signal);
    this.#queries.delete(query);
    if (!progress) return;
    this.isUnseen = progress.state === "unknown" && this.#received === 0;
    if (progress.state === "working" || progress.received > this.#received) this.confirmed();
    this.#received = Math.max(this.#received, progress.received);
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
    for (const query of this.#queries) query.abort();
    this.program.removeEventListener("abort", this.#stop);
  }
}
