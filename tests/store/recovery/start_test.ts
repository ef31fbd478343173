import assert from "node:assert/strict";
import { openStore } from "../../../lib/store/open.ts";
import { realDisk } from "../../../lib/system/disk.ts";
import { writeWithSpare } from "../../../lib/system/spare_copy.ts";
import { Scratch } from "../../support/scratch.ts";
import { chunkOf, flipByte, TestStore } from "../../support/store.ts";

async function withHistory() {
  const t = await TestStore.open();
  await t.put({ "a/one": "first content", "a/two": "second content" });
  await t.put({ "a/one": "third content" });
  return t;
}

Deno.test("a lost catalog is made again with the same history", async () => {
  await using t = await withHistory();
  t.disk.space = () => ({ free: 2 ** 40, total: 2 ** 41 });
  const before = [t.list(), t.store.tree.versions("a/one"), t.store.status("")];
  await t.loseCatalog();
  await t.reopen();
  assert.deepEqual([t.list(), t.store.tree.versions("a/one"), t.store.status("")], before);
  assert.equal(await t.text("a/two"), "second content");
});

Deno.test("a journal torn at any byte of its last record opens without that record", async () => {
  await using t = await withHistory();
  await t.loseCatalog();
  const [journal] = t.files("journal");
  const whole = Deno.readFileSync(journal);
  const last = whole.lastIndexOf(0x0A, -2) + 1;
  for (const length of [last + 1, last + 9, last + 40, whole.length - 1]) {
    await t.loseCatalog();
    Deno.writeFileSync(journal, whole.subarray(0, length));
    await t.reopen();
    assert.equal(await t.text("a/one"), "first content");
    assert.equal(Deno.statSync(journal).size, last);
  }
  await t.put({ "a/one": "goes on" });
  await t.loseCatalog();
  await t.reopen();
  assert.equal(await t.text("a/one"), "goes on");
});

Deno.test("damage before the last record of the journal is reported and left alone", async () => {
  await using t = await withHistory();
  await t.loseCatalog();
  const [journal] = t.files("journal");
  const whole = Deno.readFileSync(journal);
  const lineFeed = whole.lastIndexOf(0x0A, -2);
  for (const offset of [3, lineFeed - 20, lineFeed]) {
    Deno.writeFileSync(journal, whole);
    flipByte(journal, offset);
    await assert.rejects(t.reopen(), { code: "damaged", message: /journal.*byte \d+/ });
    assert.equal(Deno.statSync(journal).size, whole.length);
    await t.loseCatalog();
  }
});

Deno.test("damage in a hot pack costs only the chunk that it hit", async () => {
  await using t = await withHistory();
  await t.loseCatalog();
  const [pack] = t.files("hot");
  flipByte(pack, new TextDecoder("latin1").decode(Deno.readFileSync(pack)).indexOf("second") - 6);
  await t.reopen();
  assert.equal(await t.text("a/one"), "third content");
  await assert.rejects(t.text("a/two"), { code: "damaged" });
  const { id } = chunkOf("second content");
  assert.deepEqual(t.store.ingest.missing("", [id]), [id]);
});

Deno.test("a write that fails to sync is not acknowledged and does not come back", async () => {
  await using t = await withHistory();
  const open = t.disk.open;
  let failing;
  t.disk.open = (path, mode) => {
    const file = open(path, mode);
    const fail = () => Promise.reject(Object.assign(new Error("I/O error"), { code: "EIO" }));
    return { ...file, sync: () => failing && path.startsWith(failing) ? fail() : file.sync() };
  };
  await t.reopen();
  for (failing of ["hot", "journal"]) {
    await assert.rejects(t.put({ failed: `in ${failing}` }), { code: "disk-error" });
    assert.equal(t.store.health().code, "disk-error");
  }
  failing = undefined;
  await t.put({ later: "fine" });
  assert.equal(t.store.health(), undefined);
  await t.loseCatalog();
  await t.reopen();
  assert.deepEqual(t.paths({ recursive: false }), ["a", "later"]);
  const { id } = chunkOf("in hot");
  assert.deepEqual(t.store.ingest.missing("", [id]), [id]);
});

Deno.test("a data directory refuses a second owner, a newer format and a lost journal", async () => {
  using scratch = new Scratch();
  const settings = { directory: scratch.path("data"), coldAfter: 1e6, log() {} };
  {
    await using _store = await openStore(settings);
    await assert.rejects(openStore(settings), { code: "locked" });
  }
  scratch.write("data/catalog.db", "This is no database, but it is long enough to look like one.");
  await (await openStore(settings))[Symbol.asyncDispose]();
  Deno.removeSync(scratch.path("data/journal"), { recursive: true });
  Deno.removeSync(scratch.path("data/catalog.db"));
  await assert.rejects(openStore(settings), { code: "damaged", message: /journal/ });
  await writeWithSpare(
    realDisk(settings.directory),
    "larder-store.json",
    '{"format": 3, "id": "x"}',
  );
  await assert.rejects(openStore(settings), { code: "newer-format" });
});
