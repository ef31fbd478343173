import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { seededBytes } from "../../support/scratch.ts";
import { chunkOf, COLD_AFTER, TestStore } from "../../support/store.ts";

const MiB = 1024 * 1024;
const DAY = 86_400_000;
const prose = (seed) => `Line ${seed} of a text that says the same again.\n`.repeat(2000);
const withoutTier = (entries) => entries.map(({ tier: _, ...rest }) => rest);

Deno.test("an idle file cools, looks the same, and gives its hot space back", async () => {
  await using t = await TestStore.open();
  const noise = seededBytes(1, 3 * MiB);
  await t.put({ "d/a.txt": prose(1), "d/b.txt": prose(1), "d/noise": noise, "d/empty": "" });
  const before = t.list();
  t.time += COLD_AFTER - 1;
  await t.store.housekeeper.runRound();
  assert.deepEqual(t.list(), before);
  await t.cool();
  assert.deepEqual(withoutTier(t.list()), withoutTier(before));
  assert.deepEqual(new Set(t.list().map(({ tier }) => tier)), new Set(["cold"]));
  assert.deepEqual(t.files("hot"), []);
  const { storage } = t.store.status("");
  assert.equal(storage.coldBytes, t.bytesIn("cold"));
  assert.equal(storage.savedByDeduplication, prose(1).length);
  assert.ok(Deno.statSync(t.files("cold")[0]).size < noise.length + 2000);
  await t.loseCatalog();
  await t.reopen();
  assert.equal(await t.text("d/b.txt"), prose(1));
  assert.ok(Buffer.from(noise).equals(await t.bytes("d/noise")));
});

Deno.test("a file that shares a pack with idle ones stays hot and keeps its own time", async () => {
  await using t = await TestStore.open();
  await t.put({ old: seededBytes(1, MiB) });
  t.time += COLD_AFTER / 2;
  await t.put({ young: "young" });
  t.time += COLD_AFTER / 2;
  await t.store.housekeeper.runRound();
  assert.deepEqual(t.list().map(({ tier }) => tier), ["cold", "hot"]);
  assert.ok(t.bytesIn("hot") < 100);
  t.time += COLD_AFTER / 2 - 1;
  await t.store.housekeeper.runRound();
  assert.equal(t.store.tree.entry("young").tier, "hot");
  assert.equal(await t.text("young"), "young");
});

Deno.test("a range reads only its block, and a walk in listing order each block once", async () => {
  await using t = await TestStore.open();
  const files = Object.fromEntries(
    Array.from({ length: 60 }, (_, i) => [`d${i % 7}/f${i}`, seededBytes(i, 300_000)]),
  );
  await t.put(files);
  await t.cool();
  t.coldReads.length = 0;
  const range = await t.bytes("d3/f31", { start: 5, end: 9 });
  assert.deepEqual([...range], [...files["d3/f31"].subarray(5, 9)]);
  assert.equal(t.coldReads.length, 1);
  assert.ok(t.coldReads[0] <= 4 * MiB);
  for (const { path, kind } of t.list()) if (kind === "file") await t.bytes(path);
  assert.equal(t.coldReads.reduce((sum, length) => sum + length), 60 * 300_000);
  assert.deepEqual(t.files("hot"), []);
});

Deno.test("a download rewarms the whole file, and cooling again writes nothing", async () => {
  await using t = await TestStore.open();
  await t.put({ f: seededBytes(2, 5 * MiB) });
  await t.cool();
  const packs = t.files("cold");
  await t.bytes("f", { rewarm: true, end: 1 });
  await t.store.rewarmer.idle();
  assert.equal(t.store.tree.entry("f").tier, "hot");
  assert.ok(t.bytesIn("hot") > 5 * MiB);
  t.time += COLD_AFTER - 1;
  await t.bytes("f", { rewarm: true, end: 1 });
  await t.store.rewarmer.idle();
  t.time += COLD_AFTER - 1;
  await t.store.housekeeper.runRound();
  assert.ok(t.bytesIn("hot") > 5 * MiB);
  await t.cool();
  assert.deepEqual([t.files("hot"), t.files("cold")], [[], packs]);
});

Deno.test("trickling changes leave few cold packs", async () => {
  await using t = await TestStore.open();
  let most = 0;
  for (let i = 0; i < 40; i++) {
    await t.put({ [`f${i}`]: seededBytes(i, 30_000) });
    await t.cool();
    most = Math.max(most, t.files("cold").length);
  }
  assert.ok(most <= 7, `${most} packs`);
  await t.loseCatalog();
  await t.reopen();
  for (let i = 0; i < 40; i++) assert.ok((await t.bytes(`f${i}`)).equals(seededBytes(i, 30_000)));
});

Deno.test("the hot copy stays if the cold pack reads back wrong", async () => {
  await using t = await TestStore.open();
  await t.put({ f: seededBytes(3, 50_000) });
  const put = t.backend.put;
  t.backend.put = (name, bytes) => put(name, bytes.map((byte, at) => at === 999 ? ~byte : byte));
  await assert.rejects(t.cool(), { code: "disk-error" });
  assert.equal(t.store.tree.entry("f").tier, "hot");
  t.backend.put = put;
  await t.cool();
  assert.deepEqual([t.files("hot").length, t.files("cold").length], [0, 1]);
  assert.ok((await t.bytes("f")).equals(seededBytes(3, 50_000)));
});

Deno.test("a failed upload frees its space at once, a paused one after a week", async () => {
  await using t = await TestStore.open();
  await assert.rejects(t.put({ "f": "one", "f/g": seededBytes(4, MiB) }), { code: "conflict" });
  const paused = chunkOf("sent, and never committed");
  await t.store.ingest.addChunks("", [paused]);
  t.time += 7 * DAY - 1;
  await t.store.housekeeper.runRound();
  assert.equal(t.store.status("").storage.uniqueBytes, paused.bytes.length);
  assert.ok(t.bytesIn("hot") < 200);
  t.time += 1;
  await t.store.housekeeper.runRound();
  assert.deepEqual([t.files("hot"), t.files("cold")], [[], []]);
});

Deno.test("on a short disk uploads are refused, reads go on unwarmed, and all resumes", async () => {
  await using t = await TestStore.open();
  await t.put({ f: prose(5) });
  const space = t.disk.space;
  t.disk.space = () => ({ free: MiB, total: 100 * MiB });
  await assert.rejects(t.put({ g: "more" }), { code: "disk-full" });
  assert.equal(t.store.health().code, "disk-full");
  await t.cool();
  assert.equal(await t.text("f", { rewarm: true }), prose(5));
  await t.store.rewarmer.idle();
  assert.equal(t.store.tree.entry("f").tier, "cold");
  t.disk.space = space;
  assert.equal(t.store.health(), undefined);
  await t.put({ g: "more" });
});
