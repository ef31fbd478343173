/** An answer's body that is read from the store while it is sent. */
import { KiB } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";

/** Smaller copies cost more calls, and larger ones more memory for each slow download. */
const SLICE_BYTES = 256 * KiB;

/**
 * Streams pieces that are each valid only until the next is asked for. The first is read before
 * this returns, so a failure there is thrown while an error can still be answered. A later failure
 * breaks the connection, and so does `ended`. The generator is always run to its end or returned.
 *
 * The stream is for Deno.serve: each slice is detached once the next is read, so code that tees or
 * collects the body must copy as it goes.
 */
export async function streamedBody(
  pieces: AsyncGenerator<Uint8Array>,
  ended?: AbortSignal,
): Promise<ReadableStream<Uint8Array>> {
  const slices = copiedSlices(pieces, ended);
  const first = await slices.next();
  return new ReadableStream({
    start(controller) {
      if (first.done) controller.close();
      else controller.enqueue(first.value);
    },
    async pull(controller) {
      const { value, done } = await slices.next();
      if (done) controller.close();
      else controller.enqueue(value);
    },
    async cancel() {
      await slices.return(undefined);
    },
  }, { highWaterMark: 0 });
}

/** Deno.serve sends from the very memory that it is given, and never says when it is done. */
async function* copiedSlices(
  pieces: AsyncGenerator<Uint8Array>,
  ended?: AbortSignal,
): AsyncGenerator<Uint8Array> {
  for await (const piece of pieces) {
    for (let at = 0; at < piece.length; at += SLICE_BYTES) {
      ended?.throwIfAborted();
      // Not `slice`, which copies nothing if the piece is a Buffer.
      const slice = new Uint8Array(piece.subarray(at, at + SLICE_BYTES));
      yield slice;
      // Deno.serve keeps its own hold on the memory. Dropping ours now, not at the next garbage
      // collection, lets the allocator reuse it, which doubles the rate.
      slice.buffer.transfer(0);
    }
    await yieldIfDue();
  }
}
