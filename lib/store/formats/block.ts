/** How a block is compressed. */
import { constants, zstdCompressSync, zstdDecompressSync } from "node:zlib";
import { freeNow } from "../../core/buffers.ts";

/** Higher levels take 3 to 12 times as long for 2 to 9 % less. */
const LEVEL = 9;
/** A block that the fastest level cannot bring below this share is not worth the slow one. */
const WORTHWHILE = 0.99;

/** A block at the start of some memory. */
export interface BlockData {
  memory: ArrayBuffer;
  length: number;
}

/** Replaces a block by one zstd frame if that is shorter. It blocks the thread for a while. */
export function compressInPlace({ memory, length }: BlockData): BlockData {
  const raw = new Uint8Array(memory, 0, length);
  const trial = compress(raw, 1);
  const isWorthwhile = trial.length < length * WORTHWHILE;
  freeNow(trial);
  if (!isWorthwhile) return { memory, length };
  const packed = compress(raw, LEVEL);
  const shorter = Math.min(packed.length, length);
  if (shorter < length) raw.set(packed);
  freeNow(packed);
  return { memory, length: shorter };
}

function compress(raw: Uint8Array, level: number): Uint8Array {
  // With room for the worst case the runtime allocates once and copies nothing.
  const chunkSize = raw.length + (raw.length >> 7) + 1024;
  return zstdCompressSync(raw, {
    chunkSize,
    params: { [constants.ZSTD_c_compressionLevel]: level },
  });
}

/** Nothing if the frame is broken. What it gives has not been checked. */
export function unpackBlock(frame: Uint8Array, size: number): Uint8Array | undefined {
  try {
    return zstdDecompressSync(frame, { maxOutputLength: size, chunkSize: size + 64 });
  } catch {
    return undefined;
  }
}
