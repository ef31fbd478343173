import { BodyCompressor, FAST_LINK } from "../../../core/compression.ts";
import { KiB, MiB, SECOND } from "../../../core/limits.ts";
import { MAX_SLICE_BYTES, RateLimit } from "../../../core/rate_limit.ts";
import { TaskQueue } from "../../../core/scheduling.ts";
import { isLoopback } from "../../../system/network.ts";

/** 100 Mbit/s, until measured. Compressing on a faster link costs less than the reverse mistake. */
const PRESUMED_RATE = 12.5e6;
/** Loopback that never beats this is a tunnel. Any other is only ever slowed by busy processors. */
const MAX_TUNNEL_RATE = 15 * MiB;
/** Under a limit this high, one download at a time would lose too much to the gaps between them. */
const PARALLEL_DOWNLOADS_RATE = 16 * MiB;
/** Each slice waits for a turn of the event loop, so small ones hold a fast link back. */
const FAST_SLICE_BYTES = MiB;
/** A shorter body measures the round trip, not the rate. */
const MIN_SAMPLE_BYTES = 256 * KiB;
const SAMPLES = 8;
/** What is in flight is what a kill can cost. Four of these stay well under 32 MiB. */
const BYTES_PER_CONNECTION = 6 * MiB;

/** What all requests to one server share: the limit, and what is known of the link's speed. */
export class NetworkLink {
  readonly limit?: RateLimit;
  readonly up = new LinkMeter();
  readonly down = new LinkMeter();
  readonly compressors = { batch: new BodyCompressor(), json: new BodyCompressor() };
  readonly #downloads = new TaskQueue();

  constructor(limitRate?: number) {
    if (limitRate !== undefined) this.limit = new RateLimit(limitRate);
  }

  /** Bytes a second that can be expected in one direction. */
  rate(direction: "up" | "down", url: string): number {
    const { rate, proven } = this[direction];
    const isLocal = isLoopback(new URL(url).hostname) &&
      (rate === undefined || proven > MAX_TUNNEL_RATE);
    return Math.min(
      isLocal ? Infinity : rate ?? PRESUMED_RATE,
      this.limit?.bytesPerSecond ?? Infinity,
    );
  }

  /** How much of an upload goes to the socket at a time. */
  sliceBytes(url: string): number {
    if (this.limit) return this.limit.sliceBytes;
    return this.rate("up", url) >= FAST_LINK ? FAST_SLICE_BYTES : MAX_SLICE_BYTES;
  }

  /** The server paces each download to the whole limit, so they must take turns. */
  inTurn<Result>(download: () => Promise<Result>): Promise<Result> {
    const takesTurns = this.limit && this.limit.bytesPerSecond < PARALLEL_DOWNLOADS_RATE;
    return takesTurns ? this.#downloads.run(download) : download();
  }
}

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

/** Whether one more batch may set out. A batch of any size may travel alone. */
export function hasRoomInFlight(
  inFlight: { bytes: number }[],
  bytes: number,
  connections: number,
): boolean {
  const total = inFlight.reduce((sum, batch) => sum + batch.bytes, bytes);
  const fits = inFlight.length < connections && total <= connections * BYTES_PER_CONNECTION;
  return fits || inFlight.length === 0;
}
