/**
 * Chunks on the wire, in either direction: for each, its id (32 bytes), its size (4 bytes,
 * big-endian) and its bytes. No chunk is empty, so in an answer size 0 means "cannot be read".
 */
import { type Chunk, CHUNK_ID_BYTES, type ChunkId } from "./chunks.ts";
import { LarderError } from "./errors.ts";
import { MAX_BATCH_CHUNKS, MAX_CHUNK_BYTES } from "./limits.ts";

export const FRAME_HEADER_BYTES = CHUNK_ID_BYTES + 4;

/** Writes a frame's header at an offset and returns where the chunk's bytes go. */
export function writeFrameHeader(into: Uint8Array, at: number, id: ChunkId, size: number): number {
  into.subarray(at, at + CHUNK_ID_BYTES).setFromHex(id);
  new DataView(into.buffer, into.byteOffset).setUint32(at + CHUNK_ID_BYTES, size);
  return at + FRAME_HEADER_BYTES;
}

/** Splits a batch into views of its chunks. It checks the framing, not the hashes. */
export function parseBatch(batch: Uint8Array): Chunk[] {
  const view = new DataView(batch.buffer, batch.byteOffset, batch.length);
  const chunks: Chunk[] = [];
  for (let at = 0; at < batch.length;) {
    const start = at + FRAME_HEADER_BYTES;
    if (start > batch.length) throw malformed("it ends inside a header");
    const size = view.getUint32(at + CHUNK_ID_BYTES);
    if (size > MAX_CHUNK_BYTES) throw malformed(`a chunk is over ${MAX_CHUNK_BYTES} bytes`);
    if (start + size > batch.length) throw malformed("it ends inside a chunk");
    if (chunks.length === MAX_BATCH_CHUNKS) throw malformed(`over ${MAX_BATCH_CHUNKS} chunks`);
    const id = batch.subarray(at, at + CHUNK_ID_BYTES).toHex() as ChunkId;
    chunks.push({ id, bytes: batch.subarray(start, start + size) });
    at = start + size;
  }
  return chunks;
}

function malformed(problem: string): LarderError {
  return new LarderError(
    "bad-request",
    `The batch is malformed: ${problem}.`,
    "Send it again whole. Nothing of it was kept.",
  );
}

/** Splits chunks into batches of at most so many bytes and chunks. A larger chunk goes alone. */
export function* inBatches<Item extends { size: number }>(
  chunks: Iterable<Item>,
  maxBytes: number,
  maxChunks: number = MAX_BATCH_CHUNKS,
): Generator<Item[]> {
  let batch: Item[] = [];
  let bytes = 0;
  for (const chunk of chunks) {
    if (batch.length === maxChunks || (batch.length > 0 && bytes + chunk.size > maxBytes)) {
      yield batch;
      [batch, bytes] = [[], 0];
    }
    batch.push(chunk);
    bytes += chunk.size;
  }
  if (batch.length > 0) yield batch;
}
