import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { readFileSync } from "node:fs";
import { parsePolicy } from "../../../lib/core/policy.ts";
import { Catalog } from "../../../lib/store/catalog/catalog.ts";
import { seededBytes } from "../../support/scratch.ts";
import { chunkOf, START, TestStore } from "../../support/store.ts";

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const claim = { path: "pc/docs", owner: "one" };
const HARSHEST = parsePolicy("all=0");

/** One pass. A content of null deletes the file. Gives the restore point. */
async function pass(t, files) {
  await t.store.folders.begin({ ...claim, host: "pc", source: "/docs" });
  const changes = [];
  for (const [name, content] of Object.entries(files)) {
    const path = `pc/docs/${name}`;
    if (content === null) changes.push({ path, kind: "deleted" });
    else {
      await t.store.ingest.addChunks("", [chunkOf(content)]);
      changes.push({ path, kind: "file", chunks: [chunkOf(content).id] });
    }
  }
  await t.commit(changes, { folder: claim });
  const { restorePoint } = await t.store.folders.end({ ...claim, leftOutCount: 0, leftOut: [] });
  return Date.parse(restorePoint);
}

async function contents(t, at, path = "pc/docs") {
  const files = t.list({ path, at }).filter(({ kind }) => kind === "file");
  const pairs = [];
  for (const file of files) pairs.push([file.path.slice(8), await t.text(file.path, { at })]);
  return Object.fromEntries(pairs);
}

const pointDays = (t) =>
  t.store.points.list("pc/docs").points.map(({ time }) => time.slice(5, 10)).reverse();

function mentions(t, text) {
  const files = [...["journal", "hot", "cold"].flatMap((f) => t.files(f)), `${t.data}/catalog.db`];
  return files.filter((file) => readFileSync(file).includes(text));
}

Deno.test("a year of daily changes leaves the restore points worked out on paper", async () => {
  await using t = await TestStore.open();
  const policy = parsePolicy("all=7d,daily=30d,weekly=1y");
  // 2030 starts on a Tuesday. There is a pass each noon, and in the last ten days one more at 18:00.
  for (let day = 0; day < 365; day++) {
    t.time = START + day * DAY + 12 * HOUR;
    await pass(t, { log: `day ${day}` });
    t.time += 6 * HOUR;
    if (day >= 355) await pass(t, { log: `evening ${day}` });
    if (day % 45 === 44) await t.store.pruner.prune(policy);
  }
  t.time += 2 * HOUR;
  await t.store.pruner.prune(policy);

  // It is 31 December, 20:00. Weekly: each Sunday, from 6 January to 1 December. Daily: the days
  // that ended after 1 December, 20:00, so 1 December on. All: what was replaced after 24 December,
  // 20:00, so that day's evening and both passes of each later day.
  const date = (day) => new Date(START + day * DAY).toISOString().slice(5, 10);
  const sundays = Array.from({ length: 48 }, (_, week) => date(5 + 7 * week));
  const days = Array.from({ length: 23 }, (_, i) => date(335 + i));
  const both = Array.from({ length: 14 }, (_, i) => date(358 + (i >> 1)));
  assert.deepEqual([sundays[0], sundays[47], days[0], days[22]], [
    "01-06",
    "12-01",
    "12-02",
    "12-24",
  ]);
  assert.deepEqual(pointDays(t), [...sundays, ...days, ...both]);
  assert.equal(t.store.tree.versions("pc/docs/log").versions.length, 48 + 23 + 14);
  assert.deepEqual(await contents(t, START + 100 * DAY), { log: "day 96" });
  assert.deepEqual(await contents(t, START + 356 * DAY + 23 * HOUR), { log: "evening 356" });
});

Deno.test("a pruned moment shows the kept point before it, whole, and says so", async () => {
  await using t = await TestStore.open();
  t.time += 1000;
  const first = await pass(t, { a: "a1", b: "b1", gone: "g" });
  await t.store.points.pin("pc/docs/a", first, "before the move");
  t.time += 1000;
  const second = await pass(t, { a: "a2", b: "b2", brief: "x" });
  t.time += 1000;
  await pass(t, { b: "b3", brief: null, gone: null });
  t.time += 1000;
  const dry = await t.store.pruner.prune(HARSHEST, { dryRun: true });
  assert.deepEqual(await contents(t, second), { a: "a2", b: "b2", brief: "x", gone: "g" });
  assert.deepEqual(await t.store.pruner.prune(HARSHEST), { ...dry, dryRun: false });
  assert.deepEqual([dry.restorePoints, dry.versions, dry.freedBytes], [1, 3, 3]);

  for (const rebuilt of [false, true]) {
    if (rebuilt) await t.loseCatalog().then(() => t.reopen());
    for (const path of ["pc/docs", ""]) {
      assert.deepEqual(await contents(t, second, path), { a: "a1", b: "b1", gone: "g" });
      assert.match(t.store.tree.list({ path, at: second }).notice, /pruned/);
    }
    assert.equal(t.store.tree.list({ path: "pc/docs", at: first }).notice, undefined);
    assert.deepEqual(await contents(t), { a: "a2", b: "b3" });
    assert.throws(() => t.store.tree.versions("pc/docs/brief"), { code: "not-found" });
    assert.equal(t.store.points.pinned("pc/docs")[0].note, "before the move");
  }
  await t.store.points.unpin("pc/docs", first);
  await t.store.pruner.prune(HARSHEST);
  assert.throws(() => t.store.tree.list({ path: "pc/docs", at: second }), { hint: /pruned/ });
  assert.equal(t.store.status("").originalBytes, 4);
});

Deno.test("a clock that jumps years ahead does not wipe history", async () => {
  await using t = await TestStore.open();
  for (let day = 0; day < 5; day++, t.time += DAY) await pass(t, { f: `day ${day}` });
  t.time += 3650 * DAY;
  for (let round = 0; round < 2; round++) {
    assert.equal((await t.store.pruner.prune(parsePolicy("all=7d"))).restorePoints, 0);
    await pass(t, { f: `after ${round}` });
    await t.store.compactor.compact();
    await t.loseCatalog();
    await t.reopen();
  }
  t.time += 8 * DAY;
  assert.equal((await t.store.pruner.prune(parsePolicy("all=7d"))).restorePoints, 6);
});

Deno.test("a state that stood for a year is kept when it was replaced yesterday", async () => {
  await using t = await TestStore.open();
  const old = await pass(t, { f: "good" });
  await t.put({ upload: "good" });
  for (let month = 0; month < 13; month++) {
    t.time += 29 * DAY;
    await t.store.pruner.prune(parsePolicy("daily=7d"));
  }
  await pass(t, { f: "noise" });
  await t.put({ upload: "noise" });
  await t.put({ upload: "more noise" });
  t.time += DAY;
  await t.store.pruner.prune(parsePolicy("daily=7d"));
  assert.equal(await t.text("pc/docs/f", { at: old }), "good");
  assert.deepEqual(t.store.tree.versions("upload").versions.map(({ size }) => size), [10, 4]);
});

Deno.test("when a prune returns the space is back in both tiers, shared chunks kept", async () => {
  await using t = await TestStore.open();
  const [cold, hot, shared] = [1, 2, 3].map((seed) => seededBytes(seed, 200_000));
  await t.put({ f: cold, g: shared, keeps: shared, big: seededBytes(4, 2_000_000) });
  await t.cool();
  await t.put({ f: hot, small: "stays" });
  await t.put({ f: "now", g: "now" });
  t.time += 1000;
  const before = t.bytesIn("hot") + t.bytesIn("cold");
  const { freedBytes } = await t.store.pruner.prune(HARSHEST);
  assert.equal(freedBytes, 400_000);
  assert.ok(before - t.bytesIn("hot") - t.bytesIn("cold") >= 400_000);
  assert.ok((await t.bytes("keeps")).equals(shared));
  const late = t.commit([{ path: "late", kind: "file", chunks: [chunkOf(hot).id] }]);
  await assert.rejects(late, { code: "chunks-missing" });
});

Deno.test("a download of a version that is pruned meanwhile ends whole", async () => {
  await using t = await TestStore.open();
  const old = seededBytes(5, 4_000_000);
  await t.put({ f: old });
  await t.cool();
  const entry = t.store.tree.entry("f");
  await t.put({ f: "new" });
  t.time += 1000;
  {
    using file = t.store.reader.open(entry, { rewarm: false });
    await t.store.pruner.prune(HARSHEST);
    const pieces = [];
    for await (const piece of file.read(0, old.length)) pieces.push(Buffer.from(piece));
    assert.ok(Buffer.concat(pieces).equals(old));
  }
  await t.store.housekeeper.runRound();
  assert.deepEqual(t.files("cold"), []);
});

Deno.test("a purge leaves neither the name nor the bytes anywhere on disk", async () => {
  await using t = await TestStore.open();
  const secret = Buffer.from(seededBytes(6, 5000));
  const point = await pass(t, { "keys/id_secret": secret, "other": seededBytes(7, 5000) });
  await t.store.points.pin("pc/docs");
  await t.cool();
  await pass(t, { "keys/id_secret": "the second secret", "keys2": "stays" });
  const { head } = await t.store.folders.begin({ ...claim, host: "pc", source: "/docs" });
  t.db.checkpoint("TRUNCATE");
  for (const text of ["id_secret", "the second secret", secret]) {
    assert.ok(mentions(t, text).length);
  }

  assert.equal((await t.store.pruner.purge("pc/docs/keys")).versions, 3);
  for (const text of ["id_secret", "the second secret", secret]) {
    assert.deepEqual(mentions(t, text), []);
  }
  assert.deepEqual(t.paths({ path: "pc/docs", at: point }), ["pc/docs/other"]);
  assert.deepEqual([t.store.status("").files, t.store.status("").bytes], [2, 5005]);
  assert.notEqual(t.store.folders.requireOwner(claim), head);
  await assert.rejects(t.store.pruner.purge("pc/docs/keys"), { code: "not-found" });
});

Deno.test("a policy with an unknown, repeated or empty rule is refused", () => {
  for (const text of ["", "dayly=3d", "all=1d,all=2d", "all", "all=", "all=soon", "toString=1d"]) {
    assert.throws(() => parsePolicy(text), { code: "usage" }, text);
  }
  assert.deepEqual(parsePolicy(" all = 1h , yearly=forever"), { all: HOUR, yearly: Infinity });
});

Deno.test("a listing is refused its next page once its moment has been pruned", async () => {
  await using t = await TestStore.open();
  await pass(t, { a: "a", b: "b" });
  await t.store.points.pin("pc/docs");
  t.time += 1000;
  const at = await pass(t, { thesis: "wanted" });
  t.time += 1000;
  await pass(t, { thesis: null });
  t.time += 1000;
  const nextPage = (path, at, sendsView = true) => {
    const query = { path, recursive: true, limit: 1 };
    const { at: shown, next: after, view } = t.store.tree.list({ ...query, at });
    return () =>
      t.store.tree.list({
        ...query,
        at: Date.parse(shown),
        after,
        view: sendsView ? view : undefined,
      });
  };
  const pruned = [nextPage("pc/docs", at), nextPage("pc/docs", at, false), nextPage("", at)];
  const present = nextPage("pc/docs");
  await t.store.pruner.prune(HARSHEST);
  for (const ask of pruned) assert.throws(ask, { code: "conflict", message: /pruned/ });
  assert.equal(present().entries[0].path, "pc/docs/b");
  assert.equal(nextPage("pc/docs", at)().entries[0].path, "pc/docs/b");
  await t.store.pruner.purge("pc/docs/b");
  assert.throws(present, { code: "conflict" });
});

Deno.test("a prune during a verify does not make the catalog look corrupt", async () => {
  await using t = await TestStore.open();
  for (const text of ["one", "two", "three"]) await pass(t, { a: text }), t.time += DAY;
  const { compactor, pruner, scrubber } = t.store;
  const [{ replay, whileIdle }, { contents }] = [compactor, Catalog.prototype];
  const [comparing, removing] = [Promise.withResolvers(), Promise.withResolvers()];
  // The prune waits until the verify has begun to compare, and that until the prune wants to remove.
  compactor.replay = async () => {
    compactor.replay = replay;
    const opened = await compactor.replay();
    scrubber.verify();
    await comparing.promise;
    return opened;
  };
  compactor.whileIdle = (work) => (removing.resolve(), whileIdle.call(compactor, work));
  using cleanup = new DisposableStack();
  cleanup.defer(() => Catalog.prototype.contents = contents);
  Catalog.prototype.contents = function () {
    const lines = contents.call(this);
    comparing.resolve();
    return { next: () => removing.promise.then(() => lines.next()) };
  };
  const { restorePoints } = await pruner.prune(HARSHEST, { releaseHolds: true });
  await scrubber.verify();
  assert.deepEqual([restorePoints, scrubber.verification().error, t.logged], [2, undefined, []]);
});
