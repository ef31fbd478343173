import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { PACK_HEADER, scanRecords, writeRecords } from "../../../lib/store/formats/hot_pack.ts";
import { encodeRecord, scanJournal } from "../../../lib/store/formats/journal_records.ts";
import { parityOf, parseParity, repairWithParity } from "../../../lib/store/formats/parity.ts";
import { seal, unseal } from "../../../lib/store/formats/sealing.ts";
import { damaged } from "../../support/malformed.ts";
import { fc, holds } from "../../support/properties.ts";
import { seededBytes } from "../../support/scratch.ts";
import { chunkOf } from "../../support/store.ts";

function fileOf(bytes) {
  const read = (into, at) => Buffer.from(bytes).copy(into, 0, Math.min(at, bytes.length));
  return { size: () => bytes.length, read };
}

function* withEachBitFlipped(whole) {
  for (let bit = 0; bit < 8 * whole.length; bit++) {
    const bytes = Buffer.from(whole);
    bytes[bit >> 3] ^= 1 << (bit & 7);
    yield [bit, bytes];
  }
}

Deno.test("any flipped bit in a journal is repaired, also before a torn tail", () => {
  const records = ["Jo*}", 'ä\n"', "z"].map((name, time) => ({ type: "revoke", time, name }));
  for (const tail of ["", "\0\0\0"]) {
    for (const [bit, flipped] of withEachBitFlipped(Buffer.concat(records.map(encodeRecord)))) {
      const bytes = Buffer.concat([flipped, Buffer.from(tail)]);
      const spans = [...scanJournal(fileOf(bytes), 0, bytes.length)].slice(0, 3);
      assert.deepEqual(spans.map(({ record }) => record), records, `bit ${bit}`);
      assert.equal(spans.filter(({ isRepaired }) => isRepaired).length, 1);
    }
  }
});

Deno.test("any flipped bit in a hot pack is repaired with no catalog", () => {
  const chunks = ["one", "and two"].map(chunkOf);
  const pieces = [PACK_HEADER];
  writeRecords({ write: (bytes) => pieces.push(Buffer.from(bytes)) }, PACK_HEADER.length, chunks);
  for (const [bit, bytes] of withEachBitFlipped(Buffer.concat(pieces))) {
    const found = [...scanRecords(fileOf(bytes), 0, "pack")].map((
      { id, offset, size, repaired },
    ) => ({
      id,
      bytes: repaired?.subarray(44) ?? bytes.subarray(offset, offset + size),
    }));
    assert.deepEqual(found, chunks, `bit ${bit}`);
  }
});

const NOISE = seededBytes(1, 700_000);

Deno.test("parity gives back any lost run of 4 KiB, even with a flipped bit elsewhere", async () => {
  const size = fc.oneof(fc.integer({ min: 1, max: 20_000 }), fc.noBias(fc.nat(NOISE.length - 1)));
  const place = fc.noBias(fc.nat());
  await holds(fc.asyncProperty(size, place, place, fc.nat(255), async (size, run, bit, fill) => {
    const whole = NOISE.subarray(0, size + 1);
    const parity = parseParity("o", await parityOf("o", whole));
    const bytes = new Uint8Array(whole).fill(fill, run % size, run % size + 4096);
    bytes[bit % size] ^= 1;
    assert.equal((await repairWithParity(bytes, parity)).lost, 0);
    assert.equal(Buffer.compare(bytes, whole), 0);
  }));
});

Deno.test("parity takes under 3 % from 400 kB on, and fits only its own object", async () => {
  for (const size of [400_000, 700_000, 32 * 2 ** 20]) {
    const parity = await parityOf("o", new Uint8Array(size));
    assert.ok(parity.length < 0.03 * size, `${parity.length} of ${size}`);
    assert.equal(parseParity("other", parity), undefined);
  }
});

Deno.test("damaged parity is refused, or repairs rightly, or says that it cannot", async () => {
  const whole = NOISE.subarray(0, 300);
  await holds(fc.asyncProperty(damaged(await parityOf("o", whole)), async (stored) => {
    const parity = parseParity("o", stored);
    if (!parity) return;
    assert.equal(parity.length, whole.length);
    const bytes = new Uint8Array(whole).fill(0, 10, 20);
    const { lost } = await repairWithParity(bytes, parity);
    assert.equal(lost === 0, Buffer.compare(bytes, whole) === 0);
  }));
});

Deno.test("a damaged encrypted object opens as it was sealed, or is refused", async () => {
  const [key, plain] = [seededBytes("key", 32), NOISE.subarray(0, 100)];
  await holds(fc.asyncProperty(damaged(await seal(key, "o", plain)), async (bytes) => {
    const opened = await unseal(key, bytes, "o").catch(({ code, hint }) => {
      assert.ok(["damaged", "wrong-key", "newer-format"].includes(code) && hint, code);
    });
    assert.equal(Buffer.compare(opened ?? plain, plain), 0);
  }));
});
