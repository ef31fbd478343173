import type { RequestProgress } from "../../core/wire.ts";
import { pause } from "../../core/scheduling.ts";

/** Looks at a request this often within one timeout. */
const LOOKS = 6;
/** Quiet looks before the server is asked, so that a healthy request costs no question. */
const LOOKS_BEFORE_ASKING = 2;

/** Aborts one request when it stalls, or when the whole program is stopped. */
export class Watchdog extends AbortController implements Disposable {
  hasStalled = false;
  /** The server can be reached but has not seen the request, as behind a proxy that buffers. */
  isUnseen = false;
  longestQuietMs = 0;
  // Looks are counted, not time, so that a busy or suspended client blames no request for it.
  #quietLooks = 0;
  #waits = 0;
  #received = 0;
  readonly #timer: ReturnType<typeof setInterval>;
  readonly #stop = (): void => this.abort();
  readonly #questions = new Set<AbortController>();

  /** `ask` gives nothing if the server does not say. `progressed` hears what the server confirms. */
  constructor(
    private readonly program: AbortSignal,
    private readonly timeoutMs: number,
    private readonly ask: (signal: AbortSignal) => Promise<RequestProgress | undefined>,
    private readonly progressed: () => void,
  ) {
    super();
    if (program.aborted) this.abort();
    program.addEventListener("abort", this.#stop);
    this.#timer = setInterval(() => this.#look(), timeoutMs / LOOKS);
  }

  /** Bytes went into the socket. They may get no further than its buffer. */
  moved(): void {
    this.#quietLooks = 0;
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

  #look(): void {
    if (this.#waits > 0) return;
    const quietMs = this.#quietLooks++ * this.timeoutMs / LOOKS;
    this.longestQuietMs = Math.max(this.longestQuietMs, quietMs);
    if (this.#quietLooks > LOOKS) {
      this.hasStalled = true;
      this.abort(new Error("it does not answer"));
    } else if (this.#quietLooks >= LOOKS_BEFORE_ASKING) this.#inquire();
  }

  /** Questions overlap: one may be slow on a full link, or be sent on a dead connection. */
  async #inquire(): Promise<void> {
    const question = new AbortController();
    this.#questions.add(question);
    if (this.#questions.size > LOOKS) this.#questions.values().next().value!.abort();
    const progress = await this.ask(question.signal);
    this.#questions.delete(question);
    if (!progress) return;
    this.isUnseen = progress.state === "unknown" && this.#received === 0;
    if (progress.state === "working" || progress.received > this.#received) this.confirmed();
    this.#received = Math.max(this.#received, progress.received);
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
    for (const question of this.#questions) question.abort();
    this.program.removeEventListener("abort", this.#stop);
  }
}
