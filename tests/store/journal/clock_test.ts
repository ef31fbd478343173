import assert from "node:assert/strict";
import { parsePolicy } from "../../../lib/core/policy.ts";
import { chunkOf, COLD_AFTER, START, TestStore } from "../../support/store.ts";

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const claim = { path: "docs", owner: "one" };

/** A store whose clock is `skew` ahead of the true time, which is `t.time`. */
async function withClock() {
  const clock = { skew: 0 };
  const t = await TestStore.open({ now: () => (clock.t?.time ?? START) + clock.skew });
  clock.t = t;
  t.disk.space = () => ({ free: 500e9, total: 1000e9 });
  t.boot = (skew) => (clock.skew = skew, t.time += MINUTE, t.reopen());
  t.set = (skew) => clock.skew = skew;
  /** Gives a true moment just after it. */
  t.pass = async (text) => {
    t.time += 10 * MINUTE;
    await t.store.folders.begin({ ...claim, host: "pc", source: "/docs" });
    await t.store.ingest.addChunks("", [chunkOf(text)]);
    await t.commit([{ path: "docs/f", kind: "file", chunks: [chunkOf(text).id] }], {
      folder: claim,
    });
    await t.store.folders.end({ ...claim, leftOutCount: 0, leftOut: [] });
    return t.time += 5 * MINUTE;
  };
  return t;
}

const WRONG_CLOCKS = {
  "a year ahead": [365 * DAY],
  "two hours ahead": [2 * HOUR],
  "a year behind": [-365 * DAY],
  "two hours behind": [-2 * HOUR],
  "in 1970": [1000 - START],
  "ahead at every other boot": [365 * DAY, 0, 365 * DAY],
  "ahead, and later behind": [365 * DAY, 0, -3 * DAY],
};

for (const [name, skews] of Object.entries(WRONG_CLOCKS)) {
  Deno.test(`after a clock that was ${name}, moments, cooling, alerts and pruning are right`, async () => {
    await using t = await withClock();
    const moments = { first: await t.pass("first"), second: await t.pass("second") };
    for (const [i, skew] of skews.entries()) {
      await t.boot(skew);
      const moment = await t.pass(`boot ${i}`);
      if (skew === 0) moments[`boot ${i}`] = moment;
    }
    await t.boot(0);
    assert.equal(await t.text("docs/f", { at: t.time }), `boot ${skews.length - 1}`);
    moments.wanted = await t.pass("wanted");
    await t.pass("ruined");

    for (const isRebuilt of [false, true]) {
      if (isRebuilt) {
        await t.store.compactor.compact().then(() => t.loseCatalog()).then(() => t.reopen());
      }
      for (const [text, at] of Object.entries(moments)) {
        assert.equal(await t.text("docs/f", { at }), text);
      }
      const { points } = t.store.points.list("docs");
      assert.ok(Date.parse(points[0].time) <= t.time && Date.parse(points.at(-1).time) > START);
      const texts = [];
      for (const { time } of points) texts.push(await t.text("docs/f", { at: Date.parse(time) }));
      assert.deepEqual(texts.toReversed(), [
        "first",
        "second",
        ...skews.map((_, i) => `boot ${i}`),
        "wanted",
        "ruined",
      ]);
    }

    await t.store.housekeeper.runRound();
    t.time += COLD_AFTER + 1000;
    await t.store.housekeeper.runRound();
    assert.deepEqual([t.store.tree.entry("docs/f").tier, t.files("hot")], ["cold", []]);
    const after = async (ms) => {
      t.time += ms;
      await t.store.monitor.check();
      const { restorePoints } = await t.store.pruner.prune(parsePolicy("all=7d"));
      return [t.store.alerts.open("").map(({ type }) => type), restorePoints];
    };
    assert.deepEqual(await after(2 * DAY), [[], 0]);
    assert.deepEqual(await after(4 * DAY), [["silent"], 0]);
    assert.deepEqual(await after(2 * DAY), [["silent"], 3 + skews.length]);
  });
}

Deno.test("a clock that is put right under a running server is followed", async () => {
  await using t = await withClock();
  await t.pass("first");
  t.set(365 * DAY);
  await t.pass("second");
  t.set(0);
  await t.store.monitor.check();
  assert.equal(await t.text("docs/f", { at: t.time }), "second");
  const at = await t.pass("third");
  await t.pass("fourth");
  assert.equal(await t.text("docs/f", { at }), "third");
});

Deno.test("a prune under a clock that is behind keeps what the right clock would", async () => {
  await using t = await withClock();
  const policy = parsePolicy("daily=forever");
  for (const day of [1, 2, 3]) {
    for (const hour of [6, 14, 22]) {
      t.time = START + day * DAY + hour * HOUR;
      await t.pass(`${day} ${hour}`);
    }
  }
  await t.boot(-100 * DAY - 11 * HOUR);
  await t.store.pruner.prune(policy);
  await t.boot(0);
  for (const day of [1, 2]) {
    assert.equal(await t.text("docs/f", { at: START + (day + 1) * DAY }), `${day} 22`);
  }
});

Deno.test("the daily prune does not believe at once that three weeks have passed", async () => {
  await using t = await withClock();
  const at = await t.pass("first");
  await t.pass("second");
  await t.put({ upload: "older" });
  await t.put({ upload: "newer" });
  t.db.run("INSERT INTO marks VALUES ('pruned', ?)", t.time);
  await t.boot(21 * DAY);
  await t.store.pruner.pruneDaily(parsePolicy("all=7d"));
  assert.match(t.logged.at(-1), /^Pruned 0 restore points and 0 versions/);
  assert.equal(await t.text("docs/f", { at }), "first");
});

Deno.test("a pin goes to the restore point that was listed, though the clock is corrected first", async () => {
  await using t = await withClock();
  t.set(365 * DAY);
  for (const text of ["first", "second", "third"]) await t.pass(text);
  const [, , first] = t.store.points.list("docs").points;
  t.set(0);
  await t.store.points.pin("docs", Date.parse(first.time));
  assert.deepEqual(t.store.points.list("docs").points.map(({ pinned }) => pinned), [
    false,
    false,
    true,
  ]);
});
