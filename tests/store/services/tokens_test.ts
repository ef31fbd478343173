import assert from "node:assert/strict";
import { FRAME_HEADER_BYTES } from "../../../lib/core/batch.ts";
import { DAY } from "../../../lib/core/limits.ts";
import { chunkOf, TestStore } from "../../support/store.ts";

const file = (path, chunks) => ({ path, kind: "file", mtime: 0, chunks });

Deno.test("tokens, revocations and quota use outlive the catalog and a rewrite", async () => {
  await using test = await TestStore.open();
  await test.put({ "laptop/old": "12345", "laptop2/other": "123" });
  const kept = await test.store.tokens.add({ name: "laptop", quota: 100 });
  const gone = await test.store.tokens.add({ name: "phone" });
  await test.store.tokens.revoke("phone");
  await test.put({ "laptop/old": "1234567", "laptop2/other": "1" });
  for (const rewrites of [false, true]) {
    if (rewrites) await test.store.compactor.compact();
    await test.loseCatalog();
    await test.reopen();
    assert.deepEqual(test.store.tokens.withSecret(kept.secret), kept.token);
    assert.equal(test.store.tokens.withSecret(gone.secret), undefined);
    assert.equal(test.store.quotas.used(kept.token), 12);
    for (const path of test.files("journal")) {
      assert.ok(!Deno.readTextFileSync(path).includes(kept.secret));
    }
  }
});

Deno.test("a chunk that another subtree holds behaves like one that nobody has", async () => {
  async function observe(othersHaveIt) {
    await using test = await TestStore.open();
    const { ingest, quotas, reader, tokens, tree } = test.store;
    const { token } = await tokens.add({ name: "spy", quota: 100 });
    const chunk = chunkOf("a guess");
    await test.put({ "other/secret": othersHaveIt ? "a guess" : "no such" });
    await test.cool();
    const seen = [];
    const look = () =>
      seen.push([
        ingest.missing("spy", [chunk.id]).length,
        reader.prepareBatch("spy", [chunk.id]).size - FRAME_HEADER_BYTES,
        quotas.used(token),
      ]);
    const commit = () => ingest.commit("spy", { changes: [file("spy/a", [chunk.id])] }, token);
    look();
    await assert.rejects(commit, { code: "chunks-missing" });
    await ingest.addChunks("spy", [chunk], token);
    look();
    test.time += 30 * DAY;
    await test.cool();
    look();
    await ingest.addChunks("spy", [chunk], token);
    await commit();
    look();
    return [...seen, tree.entry("spy/a").tier];
  }
  const expected = [[1, 0, 0], [0, 7, 7], [1, 0, 0], [0, 7, 7], "hot"];
  assert.deepEqual(await observe(false), expected);
  assert.deepEqual(await observe(true), expected);
});

Deno.test("chunks, drafts and repeated content all count against a quota", async () => {
  await using test = await TestStore.open();
  const { ingest, quotas, tokens } = test.store;
  const { token } = await tokens.add({ name: "pc", quota: 25 });
  const [a, b, c] = ["a", "b", "c"].map((letter) => chunkOf(letter.repeat(10)));
  const sent = await Promise.allSettled(
    [a, b, c].map((chunk) => ingest.addChunks("pc", [chunk], token)),
  );
  assert.deepEqual(sent.map(({ reason }) => reason?.code), [undefined, undefined, "over-quota"]);
  const draft = (chunks) => ingest.addDraftPiece("pc", { draft: "d", offset: 0, chunks }, token);
  await assert.rejects(draft([a.id, a.id]), { code: "over-quota" });
  await draft([a.id]);
  assert.equal(quotas.used(token), 20);
  const commit = (change) => ingest.commit("pc", { changes: [change] }, token);
  await commit({ ...file("pc/x", [b.id]), draft: "d" });
  assert.equal(quotas.used(token), 20);
  await assert.rejects(commit(file("pc/copy", [a.id])), { code: "over-quota" });
});

Deno.test("a refusal names nothing outside the prefix, and the prefix stays a directory", async () => {
  await using test = await TestStore.open();
  await test.put({ "secret": "x" });
  await assert.rejects(test.put({ "secret/kid/a": "y" }, "secret/kid"), {
    message: 'Nothing can be stored in "secret/kid".',
  });
  await assert.rejects(test.put({ "pc": "y" }, "pc"), { code: "forbidden" });
});

const LONG = "x".repeat(200);
const FLOODS = {
  "link targets": ({ ingest }, token, i) =>
    ingest.commit("pc", {
      changes: [{ path: "pc/l", kind: "symlink", mtime: i, target: "t".repeat(4000) }],
    }, token),
  "empty directories": ({ ingest }, token, i) => {
    const changes = [..."abcdefgh"].map((name) => ({
      path: `pc/${LONG}${i}${name}`,
      kind: "directory",
      mtime: 0,
    }));
    return ingest.commit("pc", { changes }, token);
  },
  "tiny chunks": ({ ingest }, token, i) =>
    ingest.addChunks("pc", Array.from({ length: 40 }, (_, n) => chunkOf(`${i} ${n}`)), token),
  "claims": ({ folders }, token, i) =>
    folders.begin(
      { path: `pc/${i}`, owner: "o", host: LONG, source: LONG.repeat(20) },
      "pc",
      token,
    ),
  "empty uploads": ({ uploads }, token, i) =>
    uploads.create(String(i).padStart(32, "0"), {
      owner: { name: token.id, prefix: "pc" },
      metadata: LONG.repeat(15),
    }),
};

for (const [name, send] of Object.entries(FLOODS)) {
  Deno.test(`${name} count against a quota`, async () => {
    await using t = await TestStore.open();
    const { token } = await t.store.tokens.add({ name: "pc", quota: 10_000 });
    await assert.rejects(async () => {
      for (let i = 0; i < 25; i++) await send(t.store, token, i);
    }, { code: "over-quota" });
    await t.store.compactor.audit();
  });
}

Deno.test("a token over its quota can still delete, and pruning gives the room back", async () => {
  await using t = await TestStore.open();
  const { token } = await t.store.tokens.add({ name: "pc", quota: 10_000 });
  await assert.rejects(async () => {
    for (let i = 0; i < 25; i++) await FLOODS["link targets"](t.store, token, i);
  }, { code: "over-quota" });
  await t.store.ingest.commit(
    "pc",
    { changes: [{ path: "pc/l", kind: "deleted", mtime: 0 }] },
    token,
  );
  assert.ok(t.store.quotas.used(token) > 5000);
  t.time += 1000;
  await t.store.pruner.prune({ all: 0 });
  assert.equal(t.store.quotas.used(token), 0);
});
