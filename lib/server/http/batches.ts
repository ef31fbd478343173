/** Batches as request and response bodies, in borrowed memory. */
import { BatchBuffer } from "../../core/buffers.ts";
import { MAX_BATCH_BYTES } from "../../core/limits.ts";
import type { RouteContext } from "../route.ts";
import { bodyCutOff, bodyTooLarge } from "./request.ts";
import { streamedBody } from "./streamed_body.ts";

/** The request's body, which may be a view of the buffer. */
export async function readBatch(c: RouteContext, buffer: BatchBuffer): Promise<Uint8Array> {
  if (Number(c.req.header("content-length")) > MAX_BATCH_BYTES) throw bodyTooLarge(MAX_BATCH_BYTES);
  const { body } = c.req.raw;
  if (body === null) return new Uint8Array();
  const batch = await buffer.fill(body).catch((error) => {
    throw bodyCutOff(error);
  });
  if (batch === undefined) throw bodyTooLarge(MAX_BATCH_BYTES);
  return batch;
}

/** Sends the batch that `write` puts into a buffer. `write` gives the batch's length. */
export async function batchResponse(
  write: (into: Uint8Array) => Promise<number>,
): Promise<Response> {
  let length = 0;
  async function* batch(): AsyncGenerator<Uint8Array> {
    using buffer = new BatchBuffer();
    length = await write(buffer.bytes);
    yield buffer.bytes.subarray(0, length);
  }
  // The socket gets copies: it may still be sending the last slice after the stream has closed.
  const body = await streamedBody(batch());
  return new Response(body, {
    headers: { "Content-Type": "application/octet-stream", "Content-Length": String(length) },
  });
}
