import { KiB, SECOND } from "../../core/limits.ts";

/** A shorter body measures the round trip, not the rate. */
const MIN_SAMPLE_BYTES = 256 * KiB;
const SAMPLES = 8;

/** How fast one direction of the link is, from the bodies that crossed it lately. */
export class LinkMeter {
  /** The most bytes a second that one request ever had. The link is at least this fast. */
  proven = 0;
  readonly #rates: number[] = [];
  #open = 0;

  constructor(private readonly now: () => number = () => performance.now()) {}

  /** Bytes a second, if known. The best of late, since any hitch makes a sample too low. */
  get rate(): number | undefined {
    return this.#rates.length > 0 ? Math.max(...this.#rates) : undefined;
  }

  /** Times one request. `crossed` takes its bytes, and the time that the server spent on it. */
  start(): Disposable & { crossed(bytes: number, workMs: number): void } {
    const started = this.now();
    const openAtStart = ++this.#open;
    return {
      crossed: (bytes, workMs) => {
        const ms = this.now() - started - workMs;
        if (bytes < MIN_SAMPLE_BYTES || !(ms > 0)) return;
        const own = bytes * SECOND / ms;
        this.proven = Math.max(this.proven, own);
        const sharing = (openAtStart + this.#open) / 2;
        if (this.#rates.push(own * sharing) > SAMPLES) this.#rates.shift();
      },
      [Symbol.dispose]: () => void this.#open--,
    };
  }
}
