/** How a block is compressed. */
import { constants, zstdCompressSync, zstdDecompressSync } from "node:zlib";

/** Higher levels take 3 to 12 times as long for 2 to 9 % less. */
const LEVEL = 9;
/** A block that the fastest level cannot bring below this share is not worth the slow one. */
const WORTHWHILE = 0.99;

/** A block at the start of some memory. */
export interface Job {
  memory: ArrayBuffer;
  length: number;
}

/** Replaces a block by one zstd frame if that is shorter. It blocks the thread for a while. */
export function compressInPlace({ memory, length }: Job): Job {
  const packed = compressBlock(new Uint8Array(memory, 0, length));
  if (packed) new Uint8Array(memory).set(packed);
  return { memory, length: packed?.length ?? length };
}

function compressBlock(raw: Uint8Array): Uint8Array | undefined {
  const compress = (level: number): Uint8Array =>
    zstdCompressSync(raw, {
      chunkSize: Math.max(raw.length >> 2, 64),
      params: { [constants.ZSTD_c_compressionLevel]: level },
    });
  if (compress(1).length >= raw.length * WORTHWHILE) return undefined;
  const packed = compress(LEVEL);
  return packed.length < raw.length ? packed : undefined;
}

/** Nothing if the frame is broken. What it gives has not been checked. */
export function unpackBlock(frame: Uint8Array, size: number): Uint8Array | undefined {
  try {
    // With room to spare the runtime allocates once and copies nothing.
    return zstdDecompressSync(frame, { maxOutputLength: size, chunkSize: size + 64 });
  } catch {
    return undefined;
  }
}
