import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { parseBatch, writeFrameHeader } from "../../lib/core/batch.ts";
import { BatchBuffer } from "../../lib/core/buffers.ts";
import { chunkIdOf } from "../../lib/core/chunks.ts";
import { MAX_BATCH_BYTES, MAX_BATCH_CHUNKS } from "../../lib/core/limits.ts";

/** The SHA-256 of "abc", from FIPS 180. */
const ID = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
const ABC = Uint8Array.of(0x61, 0x62, 0x63);
const FRAME = `${ID}00000003616263`;

Deno.test("a frame is the id, the size in big-endian, and the bytes", () => {
  const view = new Uint8Array(50).subarray(5, 45);
  view.set(ABC, writeFrameHeader(view, 1, chunkIdOf(ABC), 3));
  assert.equal(view.toHex(), `00${FRAME}`);
});

Deno.test("a batch gives its chunks in order, wherever it lies in memory", () => {
  const batch = Uint8Array.fromHex(`ff${FRAME}${ID}00000000`).subarray(1);
  assert.deepEqual(parseBatch(batch), [{ id: ID, bytes: ABC }, {
    id: ID,
    bytes: new Uint8Array(),
  }]);
});

Deno.test("a batch that is cut off anywhere inside a frame is refused", () => {
  const batch = Uint8Array.fromHex(FRAME + FRAME);
  for (let length = batch.length / 2 + 1; length < batch.length; length++) {
    assert.throws(() => parseBatch(batch.subarray(0, length)), {
      code: "bad-request",
      message: /ends inside/,
    });
  }
});

Deno.test("a batch with too large a chunk or too many is refused", () => {
  assert.throws(() => parseBatch(Uint8Array.fromHex(`${ID}00800001`)), /a chunk is over/);
  const frames = (count: number) => Uint8Array.fromHex(FRAME.repeat(count));
  assert.equal(parseBatch(frames(MAX_BATCH_CHUNKS)).length, MAX_BATCH_CHUNKS);
  assert.throws(() => parseBatch(frames(MAX_BATCH_CHUNKS + 1)), /over \d+ chunks/);
});

function byteStream(...pieces: (Uint8Array | Error)[]): ReadableStream<Uint8Array> {
  return new ReadableStream({
    type: "bytes",
    pull(controller) {
      const piece = pieces.shift();
      if (piece instanceof Error) return controller.error(piece);
      if (piece) return controller.enqueue(piece.slice());
      controller.close();
      controller.byobRequest?.respond(0);
    },
  });
}

Deno.test("a batch buffer takes a full batch and not one byte more", async () => {
  using buffer = new BatchBuffer();
  const full = new Uint8Array(MAX_BATCH_BYTES).fill(7);
  assert.equal(Buffer.compare((await buffer.fill(byteStream(full)))!, full), 0);
  assert.equal(await buffer.fill(byteStream(full, Uint8Array.of(1))), undefined);
});

Deno.test("a batch buffer can be filled again after a stream has failed", async () => {
  using buffer = new BatchBuffer();
  await assert.rejects(buffer.fill(byteStream(ABC, new Error("cut off"))), /cut off/);
  const counts: number[] = [];
  const filled = await buffer.fill(byteStream(ABC, ABC), (count) => void counts.push(count));
  assert.equal(new TextDecoder().decode(filled), "abcabc");
  assert.deepEqual(counts, [3, 3]);
});
