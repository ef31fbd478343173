import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { rebuildStore } from "../../../lib/store/open.ts";
import { seededBytes } from "../../support/scratch.ts";
import { chunkOf, COLD_AFTER, flipByte, TestStore } from "../../support/store.ts";

const FOLDER = { path: "pc/docs", owner: "owner" };
const PASS = { ...FOLDER, host: "pc", source: "/docs", leftOut: [], leftOutCount: 0 };
const PIECE = chunkOf("ab");
const PATH = "JOIN entries e ON e.id = v.entry JOIN dirs d ON d.id = e.dir";

/** All that follows from the journal, without the row numbers that depend on order. */
function tables({ db }) {
  return [
    "SELECT store, time, next_version FROM position",
    "SELECT path, live, files, bytes, original FROM dirs ORDER BY path",
    `SELECT v.*, 0 AS entry, d.path, e.name FROM versions v ${PATH} ORDER BY v.id`,
    "SELECT version, offset, hex(id) FROM parts JOIN chunks ON n = chunk ORDER BY 1, 2",
    ...["drafts", "commits", "folders", "points"].map((name) => `SELECT * FROM ${name} ORDER BY 1`),
  ].map((sql) => db.all(sql).map((row) => ({ ...row, entry: 0 })));
}

function draft(t, key, piece) {
  const chunks = Array(600).fill(PIECE.id);
  return t.store.ingest.addDraftPiece("", { draft: key, offset: piece * 1200, chunks });
}

async function withHistory() {
  const t = await TestStore.open();
  await t.store.folders.begin(PASS);
  await t.store.ingest.addChunks("", [PIECE]);
  for (const piece of [0, 1]) await draft(t, "long", piece);
  await draft(t, "open", 0);
  await t.put({ "up/deep/one": "first", "up/empty": "" });
  await t.put({ "up/deep/two": "second" });
  await t.commit([
    { path: "pc/docs/long", kind: "file", draft: "long", chunks: [PIECE.id], mode: 0o600 },
    { path: "pc/docs/link", kind: "symlink", target: "long", uid: 0 },
  ], { folder: FOLDER, key: "first pass" });
  await t.store.folders.end(PASS);
  await t.commit([{ path: "up/empty", kind: "deleted" }]);
  await t.put({ "pc/docs/uploaded": "third" });
  return t;
}

const journalOf = (t) => t.files("journal").findLast((path) => path.endsWith(".log"));

function damageAt(t, text) {
  const at = Deno.readTextFileSync(journalOf(t)).indexOf(text);
  assert.ok(at > 0);
  flipByte(journalOf(t), at);
}

async function rebuild(t, salvage = false) {
  await t.close();
  const log = (line) => t.logged.push(line);
  const found = await rebuildStore({
    directory: t.data,
    coldAfter: COLD_AFTER,
    salvage,
    log,
    now: () => t.time,
  });
  await t.reopen();
  return found;
}

async function assertJournalGives(t, expected) {
  await t.loseCatalog();
  await t.reopen();
  assert.deepEqual(tables(t), expected);
}

Deno.test("a rewritten journal gives the same tables, also with commits racing it", async () => {
  await using t = await withHistory();
  const before = tables(t);
  await t.store.compactor.compact();
  assert.deepEqual(t.disk.list("journal"), ["00000002.log"]);
  await assertJournalGives(t, before);

  const rewriting = t.store.compactor.compact();
  let done = false;
  rewriting.finally(() => done = true);
  await draft(t, "open", 1);
  await t.commit([{ path: "pc/docs/late", kind: "file", draft: "open" }], { folder: FOLDER });
  for (let n = 0; !done; n++) {
    await t.commit([{ path: `pc/docs/${n}`, kind: "directory" }], { folder: FOLDER, key: `${n}` });
  }
  await t.put({ after: "the switch" });
  await assertJournalGives(t, tables(t));
});

Deno.test("a rewrite that fails after its rename does not hide later commits", async () => {
  await using t = await withHistory();
  const { rename } = t.disk;
  t.disk.rename = (from, to) => {
    rename(from, to);
    throw Object.assign(new Error("I/O error"), { code: "EIO" });
  };
  await assert.rejects(t.store.compactor.compact(), { code: "disk-error" });
  t.disk.rename = rename;
  await t.put({ later: "kept" });
  await assertJournalGives(t, tables(t));
});

Deno.test("verify heals a journal that is damaged, short or gone", async () => {
  await using t = await withHistory();
  const before = tables(t);
  for (
    const [harm, note] of [
      [() => damageAt(t, "up/deep/one"), /damaged at byte \d+.*00000001\.log\.damaged/],
      [() => Deno.truncateSync(journalOf(t), 300), /has 300 of its/],
      [() => Deno.removeSync(`${t.data}/journal`, { recursive: true }), /missing/],
    ]
  ) {
    harm();
    await t.store.scrubber.verify();
    assert.match(t.store.scrubber.verification().notes.join(), note);
    await t.store.scrubber.verify();
    assert.deepEqual(t.store.scrubber.verification().notes, []);
    await assertJournalGives(t, before);
  }
});

Deno.test("a start heals a short or missing journal, but not an empty mount point", async () => {
  await using t = await withHistory();
  const before = tables(t);
  await t.close();
  Deno.truncateSync(journalOf(t), 300);
  await t.reopen();
  assert.deepEqual(t.disk.list("journal"), ["00000001.log.damaged", "00000002.log"]);
  await t.close();
  Deno.removeSync(`${t.data}/journal`, { recursive: true });
  await t.reopen();
  await t.close();
  Deno.removeSync(journalOf(t));
  await assert.rejects(t.reopen(), { code: "damaged", hint: /mount/ });
  assert.deepEqual(t.disk.list("journal"), []);
  await rebuild(t);
  await assertJournalGives(t, before);
});

Deno.test("an older copy of all but the catalog is the admin's to decide", async () => {
  await using t = await withHistory();
  await t.close();
  const copy = (from, to) => cpSync(from, to, { recursive: true });
  for (const name of ["journal", "hot"]) copy(`${t.data}/${name}`, t.scratch.path(name));
  await t.reopen();
  await t.put({ newer: "only after the copy" });
  await t.close();
  for (const name of ["journal", "hot"]) {
    Deno.removeSync(`${t.data}/${name}`, { recursive: true });
    copy(t.scratch.path(name), `${t.data}/${name}`);
  }
  await assert.rejects(t.reopen(), { message: /older copy/ });
  assert.deepEqual((await rebuild(t)).damaged.map(({ path }) => path), ["newer"]);
});

Deno.test("rebuild takes the names from the catalog when the journal is damaged", async () => {
  await using t = await withHistory();
  const before = tables(t);
  // In the last record, where damage looks like a torn write.
  damageAt(t, "pc/docs/uploaded");
  await rebuild(t);
  await assertJournalGives(t, before);
});

Deno.test("rebuild keeps tiers and times of use, though a pack has dropped records", async () => {
  await using t = await TestStore.open();
  await t.put({ idle: "a small idle file" });
  t.time += COLD_AFTER / 2;
  await t.put({ busy: seededBytes(1, 200_000) });
  t.time += COLD_AFTER / 2 + 1000;
  await t.store.housekeeper.runRound(1);
  const state = () => [["busy", "idle"].map((path) => t.store.tree.entry(path).tier), t.list()];
  const before = state();
  const used = t.db.column("SELECT used FROM hot");
  assert.deepEqual(before[0], ["hot", "cold"]);
  assert.ok(t.files("hot").some((path) => Deno.readTextFileSync(path).includes("small idle")));
  await rebuild(t);
  assert.deepEqual([state(), t.db.column("SELECT used FROM hot")], [before, used]);
  await t.loseCatalog();
  await rebuild(t);
  assert.deepEqual(state(), before);
});

Deno.test("salvage keeps the whole records, mends the tree and moves the heads", async () => {
  await using t = await withHistory();
  const head = t.db.value("SELECT head FROM folders");
  const { version } = t.store.tree.entry("up/deep/two");
  await t.loseCatalog();
  const lostAt = Deno.readTextFileSync(journalOf(t)).split("\n")
    .reduce(({ at, found }, line) => ({
      at: at + line.length + 1,
      found: found ?? (line.includes('"offset":1200') ? at : undefined),
    }), { at: 0 }).found;
  damageAt(t, "up/deep/one");
  flipByte(journalOf(t), lostAt + 50);
  const damaged = Deno.readFileSync(journalOf(t));
  await assert.rejects(rebuild(t), { hint: /--salvage/ });
  assert.deepEqual(Deno.readFileSync(journalOf(t)), damaged);

  await rebuild(t, true);
  assert.deepEqual(Deno.readFileSync(`${t.data}/journal/00000001.log.damaged`), damaged);
  const said = t.logged.join("\n");
  assert.match(said, new RegExp(`Skipped bytes ${lostAt} to \\d+ .* between 2030\\S+ and 2030`));
  assert.match(said, /Left out "pc\/docs\/long"/);
  assert.deepEqual(
    t.paths().sort(),
    ["pc", "pc/docs", "pc/docs/link", "pc/docs/uploaded", "up", "up/deep", "up/deep/two"],
  );
  assert.equal(await t.text("up/deep/two"), "second");
  assert.equal(t.store.tree.entry("up/deep/two").version, version);
  assert.ok(t.db.value("SELECT head FROM folders") > head);
});

Deno.test("an emptied journal is not taken for a new store", async () => {
  await using t = await withHistory();
  await t.loseCatalog();
  Deno.truncateSync(journalOf(t), 0);
  await assert.rejects(t.reopen(), { code: "damaged", hint: /--salvage/ });
});

Deno.test("verify writes no journal from a corrupt catalog, and names rebuild", async () => {
  await using t = await withHistory();
  const page = t.db.value("SELECT rootpage FROM sqlite_schema WHERE name = 'points'");
  const size = t.db.value("PRAGMA page_size");
  await t.close();
  const bytes = Deno.readFileSync(`${t.data}/catalog.db`);
  Deno.writeFileSync(`${t.data}/catalog.db`, bytes.fill(0xEE, (page - 1) * size, page * size));
  damageAt(t, "up/deep/one");
  await t.reopen();
  await t.store.scrubber.verify();
  assert.match(t.store.scrubber.verification().error.hint, /larder-server rebuild/);
  assert.equal(t.store.health().code, "damaged");
  assert.deepEqual(t.disk.list("journal"), ["00000001.log"]);
  await assert.rejects(rebuild(t), { hint: /--salvage/ });
  await rebuild(t, true);
  assert.ok(t.disk.list(".").includes("catalog.db.damaged"));
  assert.equal(t.store.health(), undefined);
});
