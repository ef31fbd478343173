import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { FRAME_HEADER_BYTES } from "../../../lib/core/batch.ts";
import { chunkOf, START, TestStore } from "../../support/store.ts";

const claim = { path: "pc/docs", owner: "one" };
const pass = { ...claim, host: "pc", source: "/home/a/docs" };
const noneLeftOut = { ...claim, leftOutCount: 0, leftOut: [] };

Deno.test("every earlier state of a file can be read by its moment", async () => {
  await using t = await TestStore.open();
  await t.put({ "a/f": "first" });
  t.time += 1000;
  await t.put({ "a/f": "second" });
  t.time += 1000;
  await t.commit([{ path: "a/f", kind: "deleted" }]);
  assert.equal(t.store.tree.entry("a/f", START - 1), undefined);
  assert.equal(await t.text("a/f", { at: START + 999 }), "first");
  assert.equal(await t.text("a/f", { at: START + 1000 }), "second");
  assert.deepEqual(t.paths(), ["a"]);
  assert.deepEqual(t.paths({ deleted: true }), ["a", "a/f"]);
  assert.deepEqual(t.store.tree.versions("a/f").versions.map((v) => v.size), [0, 6, 5]);
  const { files, bytes, originalBytes } = t.store.status("");
  assert.deepEqual([files, bytes, originalBytes], [0, 0, 11]);
});

Deno.test("commit times go forward when the clock goes back a little, also after a restart", async () => {
  await using t = await TestStore.open();
  await t.put({ f: "1" });
  t.time -= 4000;
  await t.reopen();
  await t.put({ f: "2" });
  assert.equal(await t.text("f"), "2");
  assert.equal(Date.parse(t.store.tree.entry("f").backedUpAt), START + 1);
});

Deno.test("a commit with one missing chunk stores none of its versions", async () => {
  await using t = await TestStore.open();
  await t.store.ingest.addChunks("", [chunkOf("here")]);
  const commit = t.commit([
    { path: "good", kind: "file", chunks: [chunkOf("here").id] },
    { path: "bad", kind: "file", chunks: [chunkOf("never sent").id] },
  ]);
  await assert.rejects(commit, { code: "chunks-missing" });
  assert.deepEqual(t.paths(), []);
});

Deno.test("a batch with one wrong hash stores none of its chunks", async () => {
  await using t = await TestStore.open();
  const batch = [chunkOf("a"), { ...chunkOf("b"), bytes: chunkOf("c").bytes }];
  await assert.rejects(t.store.ingest.addChunks("", batch), { code: "bad-chunk" });
  const ids = batch.map(({ id }) => id);
  assert.deepEqual(t.store.ingest.missing("", ids), ids);
});

Deno.test("a repeated commit gets its first answer and does not undo a later one", async () => {
  await using t = await TestStore.open();
  await t.store.folders.begin(pass);
  const link = (target) => [{ path: "pc/docs/l", kind: "symlink", target }];
  const first = await t.commit(link("old"), { key: "key-1", folder: claim });
  await t.commit(link("new"), { key: "key-2", folder: claim });
  await t.loseCatalog();
  await t.reopen();
  assert.deepEqual(await t.commit(link("old"), { key: "key-1", folder: claim }), first);
  assert.equal(t.store.tree.entry("pc/docs/l").target, "new");
});

Deno.test("a change that changes nothing adds no version and no restore point", async () => {
  await using t = await TestStore.open();
  await t.store.folders.begin(pass);
  const changes = [{ path: "pc/docs/d", kind: "directory", mode: 0o700 }];
  const { head } = await t.commit(changes, { folder: claim });
  const point = await t.store.folders.end(noneLeftOut);
  t.time += 1000;
  assert.deepEqual(await t.commit(changes, { folder: claim }), { previousHead: head, head });
  assert.deepEqual(await t.store.folders.end(noneLeftOut), point);
  assert.equal(t.store.tree.versions("pc/docs/d").versions.length, 1);
});

Deno.test("a directory that goes takes what it holds, and nothing with a similar name", async () => {
  await using t = await TestStore.open();
  await t.put({ "t/x/y": "1", "t/z": "2", "t.txt": "3", "t0/a": "4", "t-/a": "5" });
  await t.commit([{ path: "t", kind: "deleted" }]);
  assert.deepEqual(t.paths(), ["t-", "t.txt", "t0", "t-/a", "t0/a"]);
  await t.put({ "t/new": "6" });
  assert.deepEqual(t.paths({ path: "t" }), ["t/new"]);
});

Deno.test("an upload neither replaces a directory nor goes through a file", async () => {
  await using t = await TestStore.open();
  await t.put({ "d/f": "1" });
  await assert.rejects(t.put({ d: "2" }), { code: "conflict" });
  await assert.rejects(t.put({ "d/f/g": "2" }), { code: "conflict" });
  assert.deepEqual(t.paths(), ["d", "d/f"]);
});

Deno.test("pages of any size give the same listing, directories first", async () => {
  await using t = await TestStore.open();
  await t.put({ "r/a/b/1": "", "r/a/2": "", "r/a b/3": "", "r/gone": "", "r/z": "", "r!/4": "" });
  await t.commit([{ path: "r/gone", kind: "deleted" }]);
  const expected = ["r/a", "r/a b", "r/z", "r/a/2", "r/a/b", "r/a b/3", "r/a/b/1"];
  for (let limit = 1; limit < 10; limit++) {
    assert.deepEqual(t.paths({ path: "r", limit }), expected);
    assert.deepEqual(t.paths({ path: "r", limit, recursive: false }), expected.slice(0, 3));
  }
  assert.deepEqual(t.store.tree.list({ path: "r/a", after: "r!/0", recursive: true }).entries, []);
});

Deno.test("a chunk list sent in pieces, one of them twice, gives one whole file", async () => {
  await using t = await TestStore.open();
  const chunks = ["aa", "bbb", "c", "dd"].map(chunkOf);
  const ids = chunks.map(({ id }) => id);
  await t.store.ingest.addChunks("", chunks);
  const piece = (offset, ids) =>
    t.store.ingest.addDraftPiece("", { draft: "d", offset, chunks: ids });
  await piece(0, ids.slice(0, 2));
  await piece(0, ids.slice(0, 2));
  await assert.rejects(piece(9, [ids[2]]), { code: "chunks-missing" });
  await t.reopen();
  await piece(5, [ids[2]]);
  await t.commit([{ path: "f", kind: "file", draft: "d", chunks: [ids[3]] }]);
  assert.equal(await t.text("f"), "aabbbcdd");
  assert.equal(await t.text("f", { start: 3, end: 7 }), "bbcd");
  assert.equal(
    t.store.tree.entry("f").etag,
    createHash("sha256").update(ids.join("")).digest("hex"),
  );
});

Deno.test("a second folder is refused on, above and below a claim, until it takes over", async () => {
  await using t = await TestStore.open();
  await t.store.folders.begin(pass);
  for (const path of ["pc/docs", "pc/docs/sub"]) {
    const other = t.store.folders.begin({ ...pass, path, owner: "two" });
    await assert.rejects(other, { code: "folder-taken", hint: /--as.*--take-over/ });
  }
  const above = t.store.folders.begin({ ...pass, path: "pc", owner: "two", takeOver: true });
  await assert.rejects(above, { code: "folder-taken" });
  await t.put({ file: "" });
  await assert.rejects(t.store.folders.begin({ ...pass, path: "file/x" }), { code: "conflict" });
  assert.deepEqual(t.store.status("").folders.map(({ path }) => path), ["pc/docs"]);
  await t.store.folders.begin({ ...pass, path: "pc/docs2", owner: "two" });
  await t.store.folders.begin({ ...pass, owner: "two", takeOver: true });
  const late = t.commit([{ path: "pc/docs/d", kind: "directory" }], { folder: claim });
  await assert.rejects(late, { code: "folder-taken" });
});

Deno.test("a subtree can use only chunks that it has supplied itself", async () => {
  await using t = await TestStore.open();
  const secret = chunkOf("secret");
  await t.put({ "ann/f": "secret" }, "ann");
  await t.loseCatalog();
  await t.reopen();
  const { ingest, reader } = t.store;
  const changes = [{ path: "bob/f", kind: "file", mtime: 0, chunks: [secret.id] }];
  assert.deepEqual(ingest.missing("ann", [secret.id]), []);
  assert.deepEqual(ingest.missing("bob", [secret.id]), [secret.id]);
  assert.equal(reader.prepareBatch("an", [secret.id]).size, FRAME_HEADER_BYTES);
  await assert.rejects(ingest.commit("bob", { changes }), { code: "chunks-missing" });
  await ingest.addChunks("bob", [secret]);
  await ingest.commit("bob", { changes });
  assert.equal(await t.text("bob/f"), "secret");
});
