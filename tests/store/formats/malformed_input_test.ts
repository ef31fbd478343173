import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { crc32 } from "node:zlib";
import * as zip from "@zip.js/zip.js/lib/zip-core-custom.js";
import { hasCode } from "../../../lib/core/errors.ts";
import { PackBuilder, readPackIndex } from "../../../lib/store/formats/cold_pack.ts";
import { PACK_HEADER, scanRecords, writeRecords } from "../../../lib/store/formats/hot_pack.ts";
import { scanJournal } from "../../../lib/store/formats/journal_records.ts";
import { damaged, misshapen } from "../../support/malformed.ts";
import { fc, holds } from "../../support/properties.ts";
import { chunkOf, TestStore } from "../../support/store.ts";

const ID = "ab".repeat(32);
const FILE = { id: 1, path: "a", kind: "file", mtime: 1, mode: 420, size: 3, chunks: [[ID, 3]] };
const RECORDS = [
  { type: "claim", time: 1, path: "f", owner: "o", host: "h", source: "s" },
  { type: "commit", time: 2, key: "k", versions: [FILE] },
  { type: "draft", time: 3, key: "d", version: 2, offset: 0, chunks: [[ID, 3]] },
  { type: "abandon", time: 4, version: 2 },
  { type: "point", time: 5, folder: "f" },
];

function lineOf(record: unknown): string {
  const json = JSON.stringify(record) ?? "";
  return `${crc32(json).toString(16).padStart(8, "0")} ${json}\n`;
}

function fileOf(bytes: Uint8Array) {
  return {
    size: () => bytes.length,
    read: (into: Uint8Array, at: number) => Buffer.from(bytes.subarray(at)).copy(into),
  };
}

function requireRefusal(error: unknown): undefined {
  if (!hasCode(error, "damaged", "newer-format")) throw error;
}

Deno.test("a damaged journal is covered end to end, and gives only what was written", async () => {
  const lines = RECORDS.map(lineOf);
  await holds(fc.property(damaged(Buffer.from(lines.join(""))), (bytes) => {
    let at = 0;
    const found = [];
    for (const { start, end, record } of scanJournal(fileOf(bytes), 0, bytes.length)) {
      assert.ok(start === at && end > start);
      if (record) found.push(lineOf(record));
      at = end;
    }
    assert.equal(at, bytes.length);
    assert.deepEqual(found, lines.filter((line) => Buffer.from(bytes).includes(line)));
  }));
});

Deno.test("a record with a right checksum and a wrong shape is applied or refused", async () => {
  await using test = await TestStore.open();
  await test.close();
  const [path] = test.files("journal");
  const header = Deno.readTextFileSync(path);
  const journals = fc.oneof(
    ...[0, 1, 1, 1, 2, 3, 4].map((i) => misshapen(RECORDS[i]).map((odd) => RECORDS.with(i, odd))),
  );
  const property = fc.asyncProperty(journals, async (records) => {
    await test.loseCatalog();
    Deno.writeTextFileSync(path, header + records.map(lineOf).join("") + lineOf(RECORDS[0]));
    await test.reopen().then(() => test.store.tree.list({ path: "" })).catch(requireRefusal);
  });
  await holds(property, 40);
});

Deno.test("a damaged hot pack gives no chunk as good whose bytes are wrong", async () => {
  const pieces = [PACK_HEADER];
  const sink = { write: (bytes: Uint8Array) => pieces.push(Buffer.from(bytes)) };
  writeRecords(sink, PACK_HEADER.length, ["one", "and two", "three"].map(chunkOf));
  await holds(fc.property(damaged(Buffer.concat(pieces)), (bytes) => {
    try {
      for (const { id, offset, size, damaged, repaired } of scanRecords(fileOf(bytes), 0, "pack")) {
        assert.ok(offset + size <= bytes.length);
        const given = repaired?.subarray(44) ?? bytes.subarray(offset, offset + size);
        assert.equal(hash("sha256", given) === id, !damaged);
      }
    } catch (error) {
      requireRefusal(error);
    }
  }));
});

function indexIn(pack: Uint8Array) {
  const fetch = (at: number, length: number) => Promise.resolve(pack.slice(at, at + length));
  return readPackIndex("pack", pack.length, fetch).catch(requireRefusal);
}

async function coldPack() {
  const builder = new PackBuilder(new Uint8Array(4096), Date.UTC(2030, 0));
  await builder.addBlock(Buffer.from("abc"), false, [[ID, 3, 7]]);
  return { pack: await builder.finish(), index: builder.index };
}

Deno.test("a damaged cold pack gives its own index or is refused", async () => {
  const { pack, index } = await coldPack();
  assert.deepEqual(await indexIn(pack), index);
  await holds(fc.asyncProperty(damaged(pack), async (bytes) => {
    assert.deepEqual(await indexIn(bytes) ?? index, index);
  }));
});

Deno.test("a whole ZIP with a wrong index is refused, or points only into itself", async () => {
  const { index } = await coldPack();
  await holds(fc.asyncProperty(misshapen(index), async (odd) => {
    const writer = new zip.ZipWriter(new zip.Uint8ArrayWriter(), { useWebWorkers: false });
    await writer.add("index.json", new zip.TextReader(JSON.stringify(odd) ?? ""), { level: 0 });
    const pack = await writer.close();
    for (const { offset, stored, chunks } of (await indexIn(pack))?.blocks ?? []) {
      assert.ok(offset >= 0 && stored > 0 && offset + stored <= pack.length);
      for (const [id, size] of chunks) assert.ok(id === ID && size > 0 && size <= 2 ** 23);
    }
  }));
});
