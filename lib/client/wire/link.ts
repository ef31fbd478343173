import { Compressor, FAST_LINK } from "../../core/compression.ts";
import { MiB } from "../../core/limits.ts";
import { MAX_SLICE_BYTES, RateLimit } from "../../core/rate_limit.ts";
import { TaskQueue } from "../../core/scheduling.ts";
import { isLoopback } from "../../system/network.ts";
import { LinkMeter } from "./link_meter.ts";

/** 100 Mbit/s, until measured. Compressing on a faster link costs less than the reverse mistake. */
const PRESUMED_RATE = 12.5e6;
/** Loopback that never beats this is a tunnel. Any other is only ever slowed by busy processors. */
const MAX_TUNNEL_RATE = 15 * MiB;
/** Under a limit this high, one download at a time would lose too much to the gaps between them. */
const PARALLEL_DOWNLOADS_RATE = 16 * MiB;
/** Each slice waits for a turn of the event loop, so small ones hold a fast link back. */
const FAST_SLICE_BYTES = MiB;

/** What all requests to one server share: the limit, and what is known of the link's speed. */
export class Link {
  readonly limit?: RateLimit;
  readonly up = new LinkMeter();
  readonly down = new LinkMeter();
  readonly compressors = { batch: new Compressor(), json: new Compressor() };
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
