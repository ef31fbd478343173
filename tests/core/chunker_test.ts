import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { Chunker } from "../../lib/core/chunker.ts";
import { chunkIdOf, type ChunkRef } from "../../lib/core/chunks.ts";
import { EtagBuilder, etagOf } from "../../lib/core/etag.ts";
import { fc, holds } from "../support/properties.ts";
import { seededBytes } from "../support/scratch.ts";

const MiB = 1024 * 1024;
const DATA = seededBytes("chunker", 6 * MiB);

// Every stored ETag depends on these. They come from a separate implementation, in Python.
const PINNED_SIZES = [1153649, 635502, 861871, 1335142, 2305292];
const PINNED_ETAG = "f7dbdf6a9fe74a651c88beed9ea5914f57a2f3c0a2caa8139447e9ac7ef6d424";

function cut(pieces: Uint8Array[], chunker = new Chunker()): ChunkRef[] {
  const ref = (chunk: Uint8Array): ChunkRef => [chunkIdOf(chunk), chunk.length];
  const completed = pieces.flatMap((piece) => Array.from(chunker.push(piece), ref));
  return [...completed, ...Array.from(chunker.end(), ref)];
}

const sizesOf = (chunks: ChunkRef[]) => chunks.map(([, size]) => size);
const idsOf = (chunks: ChunkRef[]) => chunks.map(([id]) => id);

/** The format's rule, one byte at a time. */
function referenceSizes(bytes: Uint8Array): number[] {
  const gear = Array.from(
    { length: 256 },
    (_, byte) => hash("sha256", Uint8Array.of(byte), "buffer").readUInt32BE(),
  );
  const sizes = [];
  for (let at = 0, size = 1, sum = 0; at < bytes.length; at++, size++) {
    if (size > MiB / 2) sum = (sum * 2 + gear[bytes[at]]) % 2 ** 32;
    if ((size > MiB / 2 && sum < 2 ** 13) || size === 8 * MiB || at === bytes.length - 1) {
      sizes.push(size);
      size = sum = 0;
    }
  }
  return sizes;
}

Deno.test("cut points and the ETag of known data never change", () => {
  const chunks = cut([DATA]);
  assert.deepEqual(sizesOf(chunks), PINNED_SIZES);
  assert.equal(etagOf(idsOf(chunks)), PINNED_ETAG);
  const builder = new EtagBuilder().add(idsOf(chunks).slice(0, 2)).add(idsOf(chunks).slice(2));
  assert.equal(builder.finish(), PINNED_ETAG);
});

Deno.test("cuts follow the format's rule on other data too", () => {
  const other = DATA.toReversed();
  assert.deepEqual(sizesOf(cut([other])), referenceSizes(other));
});

Deno.test("an empty stream has no chunk, and one of up to 512 KiB has one", () => {
  assert.deepEqual(cut([new Uint8Array()]), []);
  for (const size of [1, MiB / 2]) assert.deepEqual(sizesOf(cut([DATA.subarray(0, size)])), [size]);
});

Deno.test("data with no cut point is cut every 8 MiB", () => {
  assert.deepEqual(sizesOf(cut([new Uint8Array(16 * MiB + 1)])), [8 * MiB, 8 * MiB, 1]);
});

Deno.test("chunks do not depend on how the stream is split", async () => {
  const chunker = new Chunker();
  const nearFirstCut = fc.integer({ min: PINNED_SIZES[0] - 32, max: PINNED_SIZES[0] + 1 });
  const splits = fc.array(fc.oneof(fc.nat(DATA.length), nearFirstCut), { minLength: 1 });
  await holds(
    fc.property(splits, (offsets) => {
      const starts = [0, ...offsets.toSorted((a, b) => a - b)];
      const pieces = starts.map((start, i) => DATA.subarray(start, starts[i + 1]));
      assert.equal(etagOf(idsOf(cut(pieces, chunker))), PINNED_ETAG);
    }),
    15,
  );
});

Deno.test("an insertion changes only the chunk that it falls in", () => {
  const before = new Set(idsOf(cut([DATA])));
  for (const at of [0, 3 * MiB]) {
    const after = cut([DATA.subarray(0, at), new Uint8Array(8), DATA.subarray(at)]);
    assert.equal(idsOf(after).filter((id) => !before.has(id)).length, 1);
  }
});

Deno.test("a stream that was broken off leaves nothing behind for the next", () => {
  const chunker = new Chunker();
  chunker.push(DATA.subarray(7)).next();
  chunker.reset();
  assert.deepEqual(sizesOf(cut([DATA], chunker)), PINNED_SIZES);
});
