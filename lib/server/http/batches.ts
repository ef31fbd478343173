/** Batches and listings as bodies: in borrowed memory, and compressed where that pays. */
import { Buffer } from "node:buffer";
import { BatchBuffer } from "../../core/buffers.ts";
import { BodyCompressor } from "../../core/compression.ts";
import { KiB, MAX_BATCH_BYTES, MAX_JSON_BYTES } from "../../core/limits.ts";
import { BURST_MS, RateLimit } from "../../core/rate_limit.ts";
import { pause } from "../../core/scheduling.ts";
import { LIMIT_RATE_HEADER, LINK_RATE_HEADER } from "../../core/wire.ts";
import type { RouteContext } from "../route.ts";
import { bodyTooLarge, decoded, receiving } from "./request.ts";
import { streamedBody } from "./streamed_body.ts";

/** In bytes a second. A slower answer would hold its buffer for hours. */
const MIN_PACE = KiB;

const batches = new BodyCompressor();
const listings = new BodyCompressor();

/** The request's body, which may be a view of the buffer. */
export async function readBatch(c: RouteContext, buffer: BatchBuffer): Promise<Uint8Array> {
  if (Number(c.req.header("content-length")) > MAX_BATCH_BYTES) throw bodyTooLarge(MAX_BATCH_BYTES);
  const { body } = c.req.raw;
  if (body === null) return new Uint8Array();
  const batch = await receiving(c, (arrived) => buffer.fill(body, arrived));
  if (batch === undefined) throw bodyTooLarge(MAX_BATCH_BYTES);
  return decoded(c, batch, MAX_BATCH_BYTES, buffer.bytes);
}

/** Sends the batch that `write` puts into a buffer. `write` gives the batch's length. */
export async function batchResponse(
  c: RouteContext,
  write: (into: Uint8Array) => Promise<number>,
): Promise<Response> {
  const headers = new Headers({ "Content-Type": "application/octet-stream" });
  async function* batch(): AsyncGenerator<Uint8Array> {
    using buffer = new BatchBuffer();
    const raw = buffer.bytes.subarray(0, await write(buffer.bytes));
    const packed = await batches.pack(raw, linkRateOf(c));
    if (packed) headers.set("Content-Encoding", "zstd");
    headers.set("Content-Length", String((packed ?? raw).length));
    yield* paced(packed ?? raw, rateIn(c, LIMIT_RATE_HEADER));
  }
  // The socket gets copies: it may still be sending the last slice after the stream has closed.
  const body = await streamedBody(batch(), c.var.revoked);
  return new Response(body, { headers });
}

/** An answer of the client's protocol. */
export async function jsonResponse(c: RouteContext, value: object): Promise<Response> {
  const headers = new Headers({ "Content-Type": "application/json", "Cache-Control": "no-store" });
  const raw = Buffer.from(JSON.stringify(value));
  const packed = raw.length <= MAX_JSON_BYTES ? await listings.pack(raw, linkRateOf(c)) : undefined;
  if (packed) headers.set("Content-Encoding", "zstd");
  return new Response(packed ?? raw, { headers });
}

/** A client cannot slow what socket buffers take in for it, so the server does. */
async function* paced(bytes: Uint8Array, rate: number): AsyncGenerator<Uint8Array> {
  if (rate === Infinity) return yield bytes;
  const limit = new RateLimit(Math.max(rate, MIN_PACE));
  for (let at = 0; at < bytes.length; at += limit.sliceBytes) {
    const slice = bytes.subarray(at, at + limit.sliceBytes);
    // Running a little ahead makes up for the gap between two requests.
    const wait = limit.take(slice.length) - BURST_MS;
    if (wait > 0) await pause(wait);
    yield slice;
  }
}

function linkRateOf(c: RouteContext): number {
  const codings = c.req.header("accept-encoding")?.split(",") ?? [];
  return codings.some((each) => each.trim() === "zstd") ? rateIn(c, LINK_RATE_HEADER) : Infinity;
}

function rateIn(c: RouteContext, header: string): number {
  const rate = Number(c.req.header(header));
  return rate > 0 ? rate : Infinity;
}
