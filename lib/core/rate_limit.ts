import { KiB, SECOND } from "./limits.ts";

/** Idle time that may be made up for. Covers late timers, and is 3 % of a transfer of 3 s. */
export const BURST_MS = 100;
/** The runtime sends a stream of slices this size faster than one large body. */
export const MAX_SLICE_BYTES = 256 * KiB;
/** Small slices keep a slow transfer even, and let its requests take turns. */
const SLICES_PER_SECOND = 20;

/** One bucket of bytes for all who share it. Turns are given in the order asked. */
export class RateLimit {
  readonly sliceBytes: number;
  /** The moment at which all bytes so far are paid for. */
  #paidAt?: number;

  constructor(
    readonly bytesPerSecond: number,
    private readonly now: () => number = () => performance.now(),
  ) {
    this.sliceBytes = Math.min(Math.ceil(bytesPerSecond / SLICES_PER_SECOND), MAX_SLICE_BYTES);
  }

  /** Books the bytes, and gives the milliseconds to wait before they may travel. */
  take(bytes: number): number {
    const now = this.now();
    const start = Math.max(this.#paidAt ?? now, now - BURST_MS);
    this.#paidAt = start + bytes * SECOND / this.bytesPerSecond;
    return Math.max(0, this.#paidAt - now);
  }
}
