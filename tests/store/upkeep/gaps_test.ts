import assert from "node:assert/strict";
import { Chance } from "../simulation/chance.ts";
import { pruneAll } from "../../support/mirrors.ts";
import { TestStore } from "../../support/store.ts";

const CLAIM = { path: "pc", owner: "one" };

async function pass(t, files, gaps = []) {
  t.time += 1000;
  await t.store.folders.begin({ ...CLAIM, host: "pc", source: "/" });
  await t.put(files);
  const unsettled = gaps.map((path) => ({ path, reason: "it kept changing" }));
  const ending = { ...CLAIM, leftOutCount: 0, leftOut: [], unsettled, unsettledCount: gaps.length };
  const { restorePoint } = await t.store.folders.end(ending);
  t.time += 1000;
  return restorePoint;
}

const pointsOf = (t) =>
  t.store.points.list("pc").points.reverse().map((
    { time, gaps = [] },
  ) => [time, gaps.map(({ path }) => path)]);

Deno.test("a point with gaps keeps the last whole one, and the last one without each gap", async () => {
  await using t = await TestStore.open();
  const all = [[], [], ["pc/vm"], ["pc/vm"], ["pc/db", "pc/vm"], ["pc/db", "pc/vm"]];
  const points = [];
  for (const [at, gaps] of all.entries()) {
    points.push([await pass(t, { "pc/db": `${at}` }, gaps), gaps]);
  }
  for (let times = 0; times < 2; times++) {
    await pruneAll(t);
    assert.deepEqual(pointsOf(t), [points[1], points[3], points[5]]);
    await t.reopen();
  }
  assert.equal(await t.text("pc/db", { at: Date.parse(points[3][0]) }), "3");
  assert.equal(t.store.points.gapsAt("pc/db")[0].lastWhole, points[3][0]);
  assert.equal(t.store.points.gapsAt("")[0].lastWhole, points[1][0]);
  await t.store.pruner.purge("pc/db");
  assert.deepEqual(pointsOf(t).at(-1)[1], ["pc/vm"]);
});

Deno.test("gaps that come or go make a point, and too many make the folder one", async () => {
  await using t = await TestStore.open();
  await pass(t, { "pc/a": "a" }, ["pc/b"]);
  await pass(t, {}, ["pc/b"]);
  await pass(t, {});
  assert.deepEqual(pointsOf(t).map(([, gaps]) => gaps), [["pc/b"], []]);
  await pass(t, {}, [
    "elsewhere",
    ...Array.from({ length: 900 }, (_, n) => `pc/sub/${n}${"x".repeat(99)}`),
  ]);
  assert.match(t.store.points.gapsAt("pc/a")[0].paths[0].reason, /^it has 6\d\d more gaps/);
});

Deno.test("a quota counts content once for as long as it stays the same, whatever is pruned", async () => {
  await using t = await TestStore.open();
  const chance = new Chance(3);
  await t.store.tokens.add({ name: "early", prefix: "pc", quota: 1e9 });
  const usedBy = (name) =>
    t.store.quotas.used(t.store.tokens.all().find((each) => each.name === name));
  for (let round = 0; round < 3; round++) {
    for (let step = 0; step < 8; step++) {
      const content = chance.pick(["a", "a", "bb"]).repeat(1000);
      await pass(t, { "pc/f": content });
      const { chunks } = t.store.tree.list({ path: "pc/f", chunks: true }).self;
      await t.store.ingest.commit("", {
        changes: [{ path: "pc/f", kind: "file", mtime: step, chunks: chunks.map(([id]) => id) }],
      });
      const point = await pass(t, {});
      if (chance.percent(40)) await t.store.points.pin("pc", Date.parse(point));
    }
    await pruneAll(t);
    const { versions } = t.store.tree.versions("pc/f");
    const fresh = versions.filter(({ etag }, at) => etag !== versions[at + 1]?.etag);
    assert.equal(usedBy("early"), fresh.reduce((sum, { size }) => sum + size, 0));
    await t.store.tokens.add({ name: `late${round}`, prefix: "pc", quota: 1e9 });
    assert.equal(usedBy(`late${round}`), usedBy("early"));
  }
});
