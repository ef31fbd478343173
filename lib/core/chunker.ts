import { hash } from "node:crypto";
import { MAX_CHUNK_BYTES, MIN_CHUNK_BYTES } from "./limits.ts";

/** For each byte value, the first four bytes of its SHA-256. Part of the format. */
const GEAR = Int32Array.from(
  { length: 256 },
  (_, byte) => parseInt(hash("sha256", Uint8Array.of(byte)).slice(0, 8), 16),
);
/** A cut needs the top 19 bits to be zero: one position in 512 Ki, after the minimum size. */
const CUT_SHIFT = 13;

/**
 * Cuts a stream into content-defined chunks, so that an insertion changes only the chunks around
 * it. Cuts do not depend on how the stream is split into pieces. One instance serves many streams
 * in turn, and each chunk is a view that is valid only until the next one is asked for.
 */
export class Chunker {
  readonly #window: Uint8Array;
  #length = 0;
  #scanned = MIN_CHUNK_BYTES;
  #rolling = 0;

  /** `memory` must have room for the largest chunk. */
  constructor(memory: Uint8Array = new Uint8Array(MAX_CHUNK_BYTES)) {
    this.#window = memory;
  }

  /** Takes the next piece of the stream and gives the chunks that it completes. */
  *push(piece: Uint8Array): Generator<Uint8Array> {
    for (let taken = 0; taken < piece.length;) {
      const fitting = piece.subarray(taken, taken + MAX_CHUNK_BYTES - this.#length);
      this.#window.set(fitting, this.#length);
      this.#length += fitting.length;
      taken += fitting.length;
      for (let cut = this.#findCut(); cut > 0; cut = this.#findCut()) {
        yield this.#window.subarray(0, cut);
        this.#window.copyWithin(0, cut, this.#length);
        this.#restart(this.#length - cut);
      }
    }
  }

  /** Ends the stream and gives its last chunk, if any bytes are left. */
  *end(): Generator<Uint8Array> {
    const last = this.#window.subarray(0, this.#length);
    this.reset();
    if (last.length > 0) yield last;
  }

  /** Forgets a stream that was broken off. */
  reset(): void {
    this.#restart(0);
  }

  #restart(length: number): void {
    this.#length = length;
    this.#scanned = MIN_CHUNK_BYTES;
    this.#rolling = 0;
  }

  #findCut(): number {
    const window = this.#window;
    const length = this.#length;
    let rolling = this.#rolling;
    let at = this.#scanned;
    while (at < length) {
      rolling = ((rolling << 1) + GEAR[window[at++]]) | 0;
      if (rolling >>> CUT_SHIFT === 0) return at;
    }
    this.#rolling = rolling;
    this.#scanned = at;
    return length === MAX_CHUNK_BYTES ? length : 0;
  }
}
