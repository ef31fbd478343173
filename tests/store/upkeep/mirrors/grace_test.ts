import assert from "node:assert/strict";
import { renameSync, rmSync } from "node:fs";
import { LarderError } from "../../../../lib/core/errors.ts";
import { requestExpiry } from "../../../../lib/store/upkeep/mirrors/grace.ts";
import { storeWithPlaces } from "../../../support/memory_bucket.ts";
import {
  DAY,
  pass,
  passDays,
  pruneAll,
  rebuiltFrom,
  storeWithMirrors,
  TestMirror,
  verify,
} from "../../../support/mirrors.ts";
import { chunkOf, ruin } from "../../../support/store.ts";

function refusePacks({ backend }) {
  const { put } = backend;
  const full = new LarderError("mirror", "It is full.", "Empty it.");
  backend.put = (name, bytes) => name.includes(".zip") ? Promise.reject(full) : put(name, bytes);
  return () => backend.put = put;
}

Deno.test("a purge can be undone for the grace, with later revocations and pins in force", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  const [stolen, kept] = [
    await t.store.tokens.add({ name: "stolen" }),
    await t.store.tokens.add({ name: "kept" }),
  ];
  const moment = await pass(t, { secret: "the secret", other: "other" });
  await t.coolAndCopy();
  await t.store.points.pin("pc", moment, "later");
  await pass(t, { other: "encrypted by a thief" });
  await t.store.tokens.add({ name: "thief" });
  const [{ until }] = (await t.store.pruner.purge("pc/secret")).mirrors;
  await t.store.tokens.revoke("stolen");
  await t.coolAndCopy();
  assert.ok(Math.abs(Date.parse(until) - t.time - 7 * DAY) < DAY / 24);
  await passDays(t, 3);
  await t.reopen();
  await passDays(t, 3);

  // The journal alone says as much, should the state be lost.
  const [state, aside] = [mirror.files("state.json")[0], mirror.scratch.path("aside")];
  for (const hasState of [false, true]) {
    renameSync(...hasState ? [aside, state] : [state, aside]);
    await using back = await rebuiltFrom([mirror], { at: moment });
    assert.deepEqual([await back.text("pc/secret"), await back.text("pc/other")], [
      "the secret",
      "other",
    ]);
    assert.deepEqual(back.store.tokens.all().map(({ name }) => name), ["kept"]);
    assert.deepEqual([stolen, kept].map(({ secret }) => !!back.store.tokens.withSecret(secret)), [
      false,
      true,
    ]);
    if (hasState) assert.equal(back.store.points.at("pc").note, "later");
  }
  {
    await using newest = await rebuiltFrom([mirror]);
    assert.deepEqual(newest.paths(), ["pc", "pc/other"]);
  }
  await passDays(t, 1);
  assert.doesNotMatch(mirror.contents(), /secret/);
  await assert.rejects(rebuiltFrom([mirror], { at: moment }), { hint: /earliest moment/ });
});

Deno.test("a server that has gone back takes the mirror on, and that keeps the rest for the grace", async () => {
  using mirror = new TestMirror();
  await using old = await storeWithMirrors(mirror);
  const moment = await pass(old, { f: "good" });
  await old.coolAndCopy();
  await old.store.pruner.purge("pc/f");
  await pass(old, { g: "later" });
  await old.coolAndCopy();
  await old.close();
  await using t = await rebuiltFrom([mirror], { at: moment, time: old.time + 1000 });
  await storeWithPlaces([mirror.place], t);
  await passDays(t, 6);
  assert.match(mirror.contents(), /later/);
  await passDays(t, 2);
  assert.doesNotMatch(mirror.contents(), /later/);
  await using again = await rebuiltFrom([mirror]);
  assert.equal(await again.text("pc/f"), "good");
});

Deno.test("a wrong clock does not use the grace up, and only `mirror expire` ends it early", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  await t.put({ first: "first secret", second: "second secret" });
  await t.coolAndCopy();
  await t.store.pruner.purge("first");
  await t.store.mirrors.copy();
  for (const jump of [400 * DAY, -800 * DAY, 400 * DAY]) {
    t.time += jump;
    await t.reopen();
    await t.store.mirrors.copy();
  }
  assert.match(mirror.contents(), /first secret/);
  await requestExpiry(t.disk, {});
  await t.store.mirrors.expireIfAsked();
  assert.doesNotMatch(mirror.contents(), /first/);

  // A request that is still open does not reach what is dropped after it.
  await requestExpiry(t.disk, {});
  await t.store.pruner.purge("second");
  await t.store.mirrors.expireIfAsked();
  await t.store.mirrors.copy();
  assert.match(mirror.contents(), /second secret/);
});

for (const restarts of [false, true]) {
  Deno.test(`a file's last copy stays until a newer one has arrived${restarts ? ", across a restart" : ""}`, async () => {
    using mirror = new TestMirror();
    await using t = await storeWithMirrors(mirror);
    t.options.mirrorGrace = 0;
    await t.reopen();
    const { secret } = await t.store.tokens.add({ name: "laptop" });
    const point = await pass(t, { thesis: "first" });
    await t.coolAndCopy();
    const mend = refusePacks(mirror);
    await pass(t, { thesis: "second" });
    await pruneAll(t);
    await pass(t, { thesis: "third" });
    await pruneAll(t);
    if (restarts) await t.reopen();
    await t.store.tokens.revoke("laptop");
    await assert.rejects(t.coolAndCopy(), { message: /full/ });
    await requestExpiry(t.disk, {});
    await t.store.mirrors.expireIfAsked();
    {
      await using rebuilt = await rebuiltFrom([mirror]);
      assert.equal(rebuilt.store.tree.entry("pc/thesis").lastWhole.size, "first".length);
      assert.equal(await rebuilt.text("pc/thesis", { at: point }), "first");
      assert.equal(rebuilt.store.tokens.withSecret(secret), undefined);
    }
    mend();
    await t.store.mirrors.copy();
    assert.doesNotMatch(mirror.contents(), /first/);
    await using rebuilt = await rebuiltFrom([mirror]);
    assert.deepEqual([await rebuilt.text("pc/thesis"), rebuilt.findings.damagedCount], [
      "third",
      0,
    ]);
  });
}

Deno.test("`mirror expire --force` makes room on a full mirror, and keeps what is still needed", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  for (const files of [{ f: "dropped" }, { g: "needed", f: "dropped too" }]) {
    await pass(t, files).then(() => t.coolAndCopy());
  }
  refusePacks(mirror);
  await pass(t, { f: "newest" });
  await pruneAll(t);
  await t.cool();
  await requestExpiry(t.disk, { force: true });
  await t.store.mirrors.expireIfAsked();
  assert.deepEqual(mirror.files(".zip").map((path) => /needed/.test(Deno.readTextFileSync(path))), [
    true,
  ]);
});

Deno.test("a catalog that has forgotten a pack removes nothing from a mirror", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  t.options.mirrorGrace = 0;
  await t.reopen();
  await t.put({ f: "needed" });
  await t.coolAndCopy();
  t.db.exec("DELETE FROM parts; DELETE FROM cold; DELETE FROM blocks; DELETE FROM packs");
  await t.store.mirrors.copy();
  assert.equal(mirror.files(".zip").length, 1);
});

Deno.test("a rebuild keeps what has no bytes, with its points and pins, until the pack returns", async () => {
  using mirror = new TestMirror();
  await using old = await storeWithMirrors(mirror);
  const points = [];
  for (const content of ["good", "better", "best"]) {
    points.unshift(await pass(old, { f: content }));
    await old.coolAndCopy();
  }
  await old.store.points.pin("pc");
  await old.close();
  const [absent, aside] = [mirror.files(".zip")[2], mirror.scratch.path("aside")];
  renameSync(absent, aside);
  rmSync(`${absent}.parity`);

  await using t = await rebuiltFrom([mirror], { time: old.time + 1000 });
  assert.deepEqual([t.findings.damagedCount, t.findings.lacksOnlyNewest], [1, false]);
  assert.deepEqual(
    t.store.points.list("pc").points.map(({ time, pinned }) => [Date.parse(time), pinned]),
    points.map((time, at) => [time, at === 0]),
  );
  t.options.mirrorGrace = 0;
  await storeWithPlaces([mirror.place], t);
  await pruneAll(t);
  await t.coolAndCopy();
  const { missing, lastWhole } = t.store.tree.entry("pc/f");
  assert.deepEqual([missing, lastWhole.size], [true, "better".length]);

  renameSync(aside, absent);
  await t.store.mirrors.copy();
  assert.equal((await verify(t)).damagedCount, 0);
  assert.equal(await t.text("pc/f"), "best");
});

Deno.test("a rebuild takes the newest journal, and each pack from a mirror that has it whole", async () => {
  using one = new TestMirror();
  using two = new TestMirror({ encrypts: true });
  await using t = await storeWithMirrors(one, two);
  await pass(t, { a: "a".repeat(500) });
  await t.coolAndCopy();
  await pass(t, { b: "b" });
  await t.cool();
  await t.store.mirrors.replicators[1].copy();
  ruin(two.files(".zip")[0], 200);
  await using rebuilt = await rebuiltFrom([one, two]);
  assert.deepEqual([await rebuilt.text("pc/a"), await rebuilt.text("pc/b")], [
    "a".repeat(500),
    "b",
  ]);
  await t.close();
  await storeWithPlaces([one.place, two.place], rebuilt);
  await rebuilt.store.mirrors.copy();
  assert.equal(rebuilt.store.status("").copies, 3);
});

Deno.test("a rebuilt server knows the place of a disk that was away, and takes that disk on", async () => {
  using one = new TestMirror();
  using two = new TestMirror();
  await using t = await storeWithMirrors(one, two);
  await pass(t, { a: "a" });
  await t.coolAndCopy();
  two.unplug();
  await t.reopen();
  await pass(t, { b: "b" });
  await assert.rejects(t.coolAndCopy());
  await t.close();
  await using rebuilt = await rebuiltFrom([one, two]);
  await storeWithPlaces([one.place, two.place], rebuilt);
  await assert.rejects(rebuilt.store.mirrors.copy(), { message: /is missing/ });
  two.plug();
  await rebuilt.store.mirrors.copy();
  assert.equal(two.files(".zip").length, 2);
});

Deno.test("purged bytes leave when the purge said, even if the mirror took days to catch up", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  await t.put({ secret: "the secret", other: "other" });
  await t.coolAndCopy();
  const [{ until }] = (await t.store.pruner.purge("secret")).mirrors;
  const mend = refusePacks(mirror);
  for (let day = 0; day < 3; day++) await assert.rejects(passDays(t, 1));
  mend();
  await passDays(t, 3);
  assert.match(mirror.contents(), /the secret/);
  await passDays(t, 1);
  assert.ok(t.time <= Date.parse(until));
  assert.doesNotMatch(mirror.contents(), /secret/);
});

Deno.test("a mirror is not called whole while a chunk that a client has sent again is only hot", async () => {
  using mirror = new TestMirror();
  await using old = await storeWithMirrors(mirror);
  await pass(old, { f: "only hot" });
  await old.close();
  await using t = await rebuiltFrom([mirror]);
  await storeWithPlaces([mirror.place], t);
  const isBehind = () =>
    t.store.mirrors.copy().then(() => t.store.status("").mirrors[0].behindSince !== null);
  assert.equal(await isBehind(), false);
  await t.store.ingest.addChunks("", [chunkOf("only hot")]);
  assert.equal(await isBehind(), true);
  await t.cool();
  assert.equal(await isBehind(), false);
});

Deno.test("a mirror is not called whole if it has lost a pack that the server has dropped since", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  await pass(t, { f: "first" });
  await t.coolAndCopy();
  mirror.unplug();
  await pass(t, { f: "second" });
  await pruneAll(t);
  await t.cool();
  await t.store.housekeeper.reclaim(0);
  await t.close();
  mirror.plug();
  rmSync(mirror.files(".zip")[0]);
  refusePacks(mirror);
  await t.reopen();
  await assert.rejects(t.store.mirrors.copy(), { code: "mirror" });
  assert.equal(t.store.status("").mirrors[0].wholeUntil, null);
});

Deno.test("`mirror expire` also reaches the disk that was not plugged in", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  await t.put({ secret: "the secret" });
  await t.coolAndCopy();
  mirror.unplug("one");
  await mirror.init();
  await t.store.mirrors.copy();
  await t.store.pruner.purge("secret");
  await requestExpiry(t.disk, {});
  for (const isFirst of [false, true]) {
    if (isFirst) {
      mirror.unplug("two");
      mirror.plug("one");
    }
    await t.reopen();
    await t.store.mirrors.copy();
    assert.match(mirror.contents(), /the secret/);
    await t.store.mirrors.expireIfAsked();
    assert.doesNotMatch(mirror.contents(), /secret/);
  }
});
