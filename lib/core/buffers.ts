import { KiB, MAX_BATCH_BYTES } from "./limits.ts";

/** Idle buffers kept for reuse. Fresh memory costs more to touch than a batch costs to hash. */
const MAX_IDLE_BUFFERS = 6;
/**
 * The runtime allocates as much again as a read asks for, and shrinks that to what arrived. Asking
 * for more than a chunked body gives at a time fragments the heap until an upload crawls.
 */
export const READ_BYTES = 64 * KiB;
const idle: ArrayBuffer[] = [];

/** Room for one batch, borrowed until it is disposed. No view of it may be kept after that. */
export class BatchBuffer implements Disposable {
  // One byte more than a batch, so that a stream which is too long can be told from a full one.
  #memory: ArrayBuffer = idle.pop() ?? new ArrayBuffer(MAX_BATCH_BYTES + 1);

  get bytes(): Uint8Array<ArrayBuffer> {
    return new Uint8Array(this.#memory, 0, MAX_BATCH_BYTES);
  }

  /** Reads a whole byte stream without copying it. Gives nothing if it is longer than a batch. */
  async fill(
    stream: ReadableStream<Uint8Array>,
    onRead?: (count: number) => void | Promise<void>,
  ): Promise<Uint8Array<ArrayBuffer> | undefined> {
    // A read that failed has taken the memory with it.
    if (this.#memory.detached) this.#memory = new ArrayBuffer(MAX_BATCH_BYTES + 1);
    const reader = byobReaderOf(stream);
    if (!reader) return this.#fillByCopying(stream, onRead);
    for (let length = 0; length <= MAX_BATCH_BYTES;) {
      const room = new Uint8Array(this.#memory, length).subarray(0, READ_BYTES);
      const { value, done } = await reader.read(room);
      if (value) this.#memory = value.buffer;
      if (done) return this.bytes.subarray(0, length);
      length += value.length;
      await onRead?.(value.length);
    }
    reader.releaseLock();
    return undefined;
  }

  async #fillByCopying(
    stream: ReadableStream<Uint8Array>,
    onRead?: (count: number) => void | Promise<void>,
  ): Promise<Uint8Array<ArrayBuffer> | undefined> {
    let length = 0;
    for await (const piece of stream.values({ preventCancel: true })) {
      if (length + piece.length > MAX_BATCH_BYTES) return undefined;
      // First, because it throws if the caller has given up and the memory is another's by now.
      await onRead?.(piece.length);
      this.bytes.set(piece, length);
      length += piece.length;
    }
    return this.bytes.subarray(0, length);
  }

  [Symbol.dispose](): void {
    if (this.#memory.detached) return;
    if (idle.length < MAX_IDLE_BUFFERS) idle.push(this.#memory);
    // Frees it now. The garbage collector lets hundreds of megabytes pile up first.
    else this.#memory.transfer(0);
  }
}

/** Nothing for a plain stream, which is how Deno.serve gives a body that came with its headers. */
export function byobReaderOf(
  stream: ReadableStream<Uint8Array>,
): ReadableStreamBYOBReader | undefined {
  try {
    return stream.getReader({ mode: "byob" });
  } catch {
    return undefined;
  }
}

/** Smaller buffers may be slices of a pool that the runtime shares. */
const OWN_MEMORY_BYTES = 128 * KiB;

/**
 * Frees a large buffer's memory now. The garbage collector sees only a small object, and would let a
 * hundred megabytes of these pile up. Every view of the memory is empty afterwards.
 */
export function freeNow(bytes: Uint8Array | undefined): void {
  if (bytes && bytes.length >= OWN_MEMORY_BYTES) (bytes.buffer as ArrayBuffer).transfer(0);
}
