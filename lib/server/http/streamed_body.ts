/** An answer's body that is read from the store while it is sent. */
import { causeOf } from "../../core/errors.ts";
import { KiB } from "../../core/limits.ts";
import { printable } from "../../core/text.ts";
import { breathe } from "../../core/turns.ts";

/** Measured: smaller copies cost more calls, and larger ones more fresh memory. */
const SLICE_BYTES = 256 * KiB;

/**
 * Streams pieces that are each valid only until the next is asked for. The first is read before
 * this returns, so a failure there is thrown while an error can still be answered. A later failure
 * breaks the connection. The generator is always run to its end or returned.
 */
export async function streamedBody(
  pieces: AsyncGenerator<Uint8Array>,
): Promise<ReadableStream<Uint8Array>> {
  const slices = copiedSlices(pieces);
  const first = await slices.next();
  return new ReadableStream({
    start(controller) {
      if (first.done) controller.close();
      else controller.enqueue(first.value);
    },
    async pull(controller) {
      try {
        const { value, done } = await slices.next();
        if (done) controller.close();
        else controller.enqueue(value);
      } catch (error) {
        // Deno.serve prints the reason, and with a stack trace if it is an Error.
        controller.error(`A download was broken off: ${printable(causeOf(error))}`);
      }
    },
    async cancel() {
      await slices.return(undefined);
    },
  }, { highWaterMark: 0 });
}

/** Deno.serve sends from the very memory that it is given, and never says when it is done. */
async function* copiedSlices(pieces: AsyncGenerator<Uint8Array>): AsyncGenerator<Uint8Array> {
  for await (const piece of pieces) {
    for (let at = 0; at < piece.length; at += SLICE_BYTES) {
      // Not `slice`, which copies nothing if the piece is a Buffer.
      yield new Uint8Array(piece.subarray(at, at + SLICE_BYTES));
    }
    await breathe();
  }
}
