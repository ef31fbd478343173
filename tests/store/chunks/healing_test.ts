import assert from "node:assert/strict";
import { seededBytes, until } from "../../support/scratch.ts";
import { ruin, TestStore } from "../../support/store.ts";

const A = seededBytes("a", 40_000);
const B = seededBytes("b", 40_000);
const pass = { path: "pc", owner: "one", host: "pc", source: "/" };

async function verify(t) {
  await t.store.scrubber.verify();
  const { error, damaged, repaired, notes } = t.store.scrubber.verification();
  assert.equal(error, undefined);
  return { damaged: damaged.map(({ path, current }) => [path, current]), repaired, notes };
}

const CLEAN = { damaged: [], repaired: 0, notes: [] };

for (const tier of ["hot", "cold"]) {
  Deno.test(`damage to the only, ${tier} copy is named, and mended by sending it again`, async () => {
    await using t = await TestStore.open();
    await t.put({ "pc/a": A, "pc/b": B, "pc/old": A });
    await t.put({ "pc/old": "replaced" });
    if (tier === "cold") await t.cool();
    assert.deepEqual(await verify(t), CLEAN);
    const [pack] = t.files(tier);
    ruin(pack, 1000);
    assert.deepEqual((await verify(t)).damaged, [["pc/a", true], ["pc/old", false]]);
    await t.cool();
    assert.ok(t.files(tier).includes(pack), "the damaged copy is all there is, so it stays");
    await assert.rejects(t.bytes("pc/a"), { code: "damaged" });
    assert.ok((await t.bytes("pc/b")).equals(B));
    assert.deepEqual((await t.store.folders.begin(pass)).damaged, ["pc/a"]);

    await t.put({ "pc/a": A });
    assert.deepEqual((await verify(t)).damaged, []);
    await t.cool();
    assert.ok(!t.files(tier).includes(pack));
    await t.loseCatalog();
    await t.reopen();
    assert.deepEqual(await verify(t), CLEAN);
    assert.equal(t.store.tree.versions("pc/a").versions.length, 1);
  });

  Deno.test(`a damaged ${tier} copy is made good from the other tier`, async () => {
    await using t = await TestStore.open();
    await t.put({ a: A });
    await t.cool();
    await t.bytes("a", { rewarm: true });
    await t.store.rewarmer.idle();
    ruin(t.files(tier)[0], 1000);
    assert.deepEqual(await verify(t), { ...CLEAN, repaired: 1 });
    await t.cool();
    assert.deepEqual(await verify(t), CLEAN);
    assert.ok((await t.bytes("a")).equals(A));
  });

  Deno.test(`a ${tier} pack that was cut short is not believed after a start`, async () => {
    await using t = await TestStore.open();
    await t.put({ a: A });
    if (tier === "cold") await t.cool();
    await t.close();
    Deno.truncateSync(t.files(tier)[0], 1000);
    await t.reopen();
    await t.put({ again: A });
    assert.ok((await t.bytes("again")).equals(A));
  });

  Deno.test(`a ${tier} pack that vanishes is missed, and is used again when it returns`, async () => {
    await using t = await TestStore.open();
    await t.put({ a: A });
    if (tier === "cold") await t.cool();
    const [pack] = t.files(tier);
    Deno.renameSync(pack, t.scratch.path("away"));
    assert.deepEqual((await verify(t)).damaged, [["a", true]]);
    await t.reopen();
    assert.equal(t.store.status("").damagedVersions, 1);
    Deno.renameSync(t.scratch.path("away"), pack);
    await t.reopen();
    assert.equal(t.store.status("").damagedVersions, 0);
    assert.ok((await t.bytes("a")).equals(A));
  });
}

Deno.test("damage that cooling meets is not carried into a cold pack as good", async () => {
  await using t = await TestStore.open();
  await t.put({ a: A, b: B });
  ruin(t.files("hot")[0], 1000);
  await t.cool();
  assert.equal(t.store.status("").damagedVersions, 1);
  assert.equal(t.store.tree.entry("b").tier, "cold");
});

Deno.test("a cold pack with a damaged index is written anew while the catalog knows it", async () => {
  await using t = await TestStore.open();
  await t.put({ a: A });
  await t.cool();
  ruin(t.files("cold")[0], A.length + 120);
  assert.match((await verify(t)).notes[0], /index/);
  await t.store.housekeeper.runRound();
  await t.loseCatalog();
  await t.reopen();
  assert.ok((await t.bytes("a")).equals(A));
});

Deno.test("the scrub finds damage by itself and says when it finished", async () => {
  await using t = await TestStore.open();
  await t.put({ a: A });
  await t.cool();
  t.store.jobs.start();
  await until(() => t.db.value("SELECT value FROM marks WHERE name = 'created'"), "the first look");
  assert.equal(t.store.status("").lastScrub, null);
  ruin(t.files("cold")[0], 1000);
  t.time += 7 * 86_400_000;
  await t.reopen();
  t.store.jobs.start();
  const finished = await until(() => t.store.status("").lastScrub, "the scrub");
  assert.equal(Date.parse(finished), t.time);
  assert.equal(t.store.status("").damagedVersions, 1);
});
