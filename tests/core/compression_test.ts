import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { zstdCompressSync } from "node:zlib";
import { BodyCompressor, unpack } from "../../lib/core/compression.ts";
import { seededBytes } from "../support/scratch.ts";

const MiB = 1024 * 1024;
const text = Buffer.from("a line of a letter\n".repeat(150_000));
const random = seededBytes(1, MiB);

/** One for which each frame takes `ms`. */
function costing(ms: number) {
  let now = 0;
  return new BodyCompressor(() => now += ms);
}

Deno.test("text is packed for 100 Mbit/s from the first body, and comes back the same", async () => {
  const packed = await costing(4).pack(text, 12.5e6);
  assert.ok(packed.length < text.length / 10);
  assert.ok(text.equals(await unpack(packed, text.length)));
});

Deno.test("random bytes, short bodies and fast links stay raw", async () => {
  assert.equal(await costing(4).pack(random, 12.5e6), undefined);
  assert.equal(await costing(4).pack(text.subarray(0, 500), 12.5e6), undefined);
  assert.equal(await costing(4).pack(text, 1e9), undefined);
});

Deno.test("a processor that is slower than the link stops packing", async () => {
  const compressor = costing(200);
  assert.ok(await compressor.pack(text, 12.5e6));
  assert.equal(await compressor.pack(text, 12.5e6), undefined);
  assert.ok(await compressor.pack(text, 1e5));
});

Deno.test("after a run of random bytes, text is noticed again", async () => {
  const compressor = costing(4);
  for (let i = 0; i < 10; i++) await compressor.pack(random, 50e6);
  let raw = 0;
  while (!await compressor.pack(text, 50e6)) assert.ok(++raw < 16);
  assert.ok(raw > 0);
  assert.ok(await compressor.pack(text, 50e6));
});

Deno.test("the cap holds for all frames together, to the byte", async () => {
  const frames = Buffer.concat(Array(3).fill(zstdCompressSync(new Uint8Array(1000))));
  assert.equal((await unpack(frames, 3000)).length, 3000);
  for (const limit of [2999, 2000, 10]) assert.equal(await unpack(frames, limit), undefined);
});

Deno.test("frames that are cut short, countless or no zstd are refused", async () => {
  const frame = zstdCompressSync(text.subarray(0, 5000));
  const bad = [text, Buffer.concat(Array(1025).fill(zstdCompressSync("")))];
  for (let end = 1; end < frame.length; end++) bad.push(frame.subarray(0, end));
  for (const frames of bad) await assert.rejects(unpack(frames, MiB), { code: "bad-request" });
});
