import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { seededBytes } from "../../support/scratch.ts";
import { COLD_AFTER, flipByte, TestStore } from "../../support/store.ts";

const FILES = { a: seededBytes("a", 5000), b: seededBytes("b", 5000) };

/** What flipped bits can do to a catalog without SQLite's noticing. */
const LIES = {
  "forgets that a chunk is used":
    "DELETE FROM parts WHERE chunk = 1; INSERT INTO gc_candidates VALUES (1)",
  "forgets a copy":
    "DELETE FROM hot WHERE chunk = 1; DELETE FROM cold WHERE chunk = 1; UPDATE packs SET live = 0",
  "takes a file for deleted": "UPDATE versions SET kind = 'deleted' WHERE id = 1",
  "has a wrong name": "UPDATE entries SET name = 'c' WHERE name = 'a'",
  "has a wrong chunk in a file": "UPDATE parts SET chunk = 2 WHERE chunk = 1",
  "has a wrong size": "UPDATE chunks SET size = 4999 WHERE n = 1",
  "has a wrong checksum": "UPDATE chunks SET crc = crc + 1 WHERE n = 1",
};

for (const tier of ["hot", "cold"]) {
  for (const [lie, sql] of Object.entries(LIES)) {
    Deno.test(`a catalog that ${lie} costs no ${tier} file, and verify finds it out`, async () => {
      await using t = await TestStore.open();
      await t.put(FILES);
      if (tier === "cold") await t.cool();
      t.db.exec(sql);
      const given = await t.bytes("a").catch(() => FILES.a);
      assert.ok(given.equals?.(FILES.a) ?? true, "A wrong byte was given.");
      t.time += COLD_AFTER / 2;
      await t.store.pruner.prune({ all: 0 }).catch(() => {});
      await t.store.compactor.compact();
      await t.store.scrubber.verify();
      assert.match(t.store.scrubber.verification().error?.message ?? "", /catalog is corrupt/);
      await t.loseCatalog();
      await t.reopen();
      assert.deepEqual(t.paths(), ["a", "b"]);
      for (const name in FILES) assert.ok((await t.bytes(name)).equals(FILES[name]));
    });
  }
}

Deno.test("a commit takes no wrong chunk list of a draft into the journal", async () => {
  await using t = await TestStore.open();
  await t.put(FILES);
  const chunks = t.store.tree.chunkList(1, 0).map(([id]) => id);
  await t.store.ingest.addDraftPiece("", { draft: "d", offset: 0, chunks });
  t.db.exec("UPDATE parts SET chunk = 2 WHERE version = 3");
  await assert.rejects(t.commit([{ path: "c", kind: "file", draft: "d" }]), /catalog is corrupt/);
});

Deno.test("bytes of an upload that rot while they wait are not committed", async () => {
  await using t = await TestStore.open();
  const [{ uploads }, id, owner] = [t.store, "0".repeat(32), { name: "admin", prefix: "" }];
  await uploads.create(id, { owner, path: "f", size: 5000 });
  await uploads.append(await uploads.get(owner, id), 0, [FILES.a]);
  flipByte(`${t.data}/uploads/${id}.bytes`, 7, 1);
  await assert.rejects(uploads.finishIfWhole(await uploads.get(owner, id)), /damaged/);
  assert.deepEqual([t.paths(), t.files("uploads")], [[], []]);
});

for (const [text, flipped] of [["+ new.original", "* new.original"], ["new.size", "new.sizd"]]) {
  Deno.test(`verify finds out a catalog whose trigger says ${flipped}`, async () => {
    await using t = await TestStore.open();
    await t.put(FILES);
    await t.close();
    const path = `${t.data}/catalog.db`;
    writeFileSync(path, readFileSync(path, "latin1").replaceAll(text, flipped), "latin1");
    await t.reopen();
    await t.store.scrubber.verify();
    assert.match(t.store.scrubber.verification().error?.message ?? "", /catalog is corrupt/);
  });
}
