import { FRAME_HEADER_BYTES, writeFrameHeader } from "../../core/batch.ts";
import { BatchBuffer } from "../../core/buffers.ts";
import type { ChunkId } from "../../core/chunks.ts";
import { BATCH_BYTES, MAX_BATCH_BYTES, MAX_BATCH_CHUNKS } from "../../core/limits.ts";

/** Chunks framed for the wire, before it is known which of them the server lacks. */
export class OutgoingBatch implements Disposable {
  readonly ids: ChunkId[] = [];
  readonly #ends: number[] = [];
  #buffer?: BatchBuffer;
  #length = 0;

  get length(): number {
    return this.#length;
  }

  hasRoomFor(size: number): boolean {
    return this.#length < BATCH_BYTES && this.ids.length < MAX_BATCH_CHUNKS &&
      this.#length + FRAME_HEADER_BYTES + size <= MAX_BATCH_BYTES;
  }

  add(id: ChunkId, chunk: Uint8Array): void {
    const { bytes } = this.#buffer ??= new BatchBuffer();
    const start = writeFrameHeader(bytes, this.#length, id, chunk.length);
    bytes.set(chunk, start);
    this.#length = start + chunk.length;
    this.ids.push(id);
    this.#ends.push(this.#length);
  }

  /** The frames of the wanted chunks, moved together. It can be called only once. */
  compact(wanted: Set<ChunkId>): Uint8Array<ArrayBuffer> {
    const { bytes } = this.#buffer!;
    let length = 0;
    this.ids.forEach((id, index) => {
      if (!wanted.has(id)) return;
      const [start, end] = [this.#ends[index - 1] ?? 0, this.#ends[index]];
      if (start > length) bytes.copyWithin(length, start, end);
      length += end - start;
    });
    return bytes.subarray(0, length);
  }

  [Symbol.dispose](): void {
    this.#buffer?.[Symbol.dispose]();
    this.#buffer = undefined;
  }
}
