import assert from "node:assert/strict";
import { cpSync, readdirSync, rmSync } from "node:fs";
import { LarderError } from "../../../../lib/core/errors.ts";
import { MemoryBucket, placeOf, storeWithPlaces } from "../../../support/memory_bucket.ts";
import {
  alertsOf,
  DAY,
  pass,
  pruneAll,
  rebuiltFrom,
  storeWithMirrors,
  TestMirror,
} from "../../../support/mirrors.ts";
import { seededBytes, until } from "../../../support/scratch.ts";
import { COLD_AFTER, TestStore } from "../../../support/store.ts";

const mirrorOf = (t, at = 0) => t.store.status("").mirrors[at];

Deno.test("a file that is read and appended to all the time is on every mirror by its age", async () => {
  using plain = new TestMirror();
  using sealed = new TestMirror({ encrypts: true });
  await using t = await storeWithMirrors(plain, sealed);
  const first = await pass(t, { log: "telling line 0" });
  assert.deepEqual([t.store.status("").copies, mirrorOf(t).wholeUntil], [1, null]);
  for (let tenth = 1; tenth <= 6; tenth++) {
    t.time += COLD_AFTER / 10;
    await t.text("pc/log", { at: first, rewarm: true });
    await t.store.rewarmer.idle();
    await pass(t, { log: `telling line ${tenth}` });
    await t.store.housekeeper.runRound();
    await t.store.mirrors.copy();
  }
  assert.equal(t.store.tree.entry("pc/log", first).tier, "hot");
  assert.deepEqual(t.store.status("").mirrors.map(({ needsKey }) => needsKey), [false, true]);
  assert.equal(t.store.status("").copies, 3);
  assert.deepEqual([plain, sealed].map((each) => each.contents().includes("pc/log")), [
    true,
    false,
  ]);
  for (const [at, mirror] of [plain, sealed].entries()) {
    await using rebuilt = await rebuiltFrom([mirror]);
    assert.equal(await rebuilt.text("pc/log", { at: first }), "telling line 0");
    assert.equal(
      await rebuilt.text("pc/log", { at: Date.parse(mirrorOf(t, at).wholeUntil) }),
      "telling line 5",
    );
  }
});

Deno.test("without a mirror too, a file in use gets its cold copy by age", async () => {
  await using t = await TestStore.open();
  await t.put({ f: "read often" });
  t.time += COLD_AFTER;
  await t.text("f", { rewarm: true });
  await t.store.rewarmer.idle();
  await t.store.housekeeper.runRound();
  assert.deepEqual([t.store.tree.entry("f").tier, t.files("cold").length], ["hot", 1]);
});

Deno.test("an empty mount point is not written to, and two disks take turns in it", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  const first = await pass(t, { a: "a" });
  await t.coolAndCopy();
  assert.deepEqual([mirrorOf(t).behindSince, await alertsOf(t)], [null, []]);

  mirror.unplug("one");
  await pass(t, { b: "b" });
  await assert.rejects(t.coolAndCopy(), { code: "unavailable", hint: /mirror init/ });
  await t.reopen();
  await assert.rejects(t.store.mirrors.copy(), { message: /is missing/ });
  assert.deepEqual([readdirSync(mirror.path), await alertsOf(t)], [[], ["mirror"]]);
  assert.ok(mirrorOf(t).awaySince && mirrorOf(t).behindSince);
  assert.ok(Math.abs(Date.parse(mirrorOf(t).wholeUntil) - first) < 1000);

  await mirror.init();
  await t.store.mirrors.copy();
  assert.deepEqual(await alertsOf(t), []);
  for (const [out, back, file] of [["two", "one", "c"], ["one", "two", "d"]]) {
    mirror.unplug(out);
    await pass(t, { [file]: file });
    await pruneAll(t);
    if (file === "d") await t.reopen();
    mirror.plug(back);
    await t.coolAndCopy();
    await using rebuilt = await rebuiltFrom([mirror]);
    assert.deepEqual([rebuilt.paths(), rebuilt.findings.damagedCount], [t.paths(), 0]);
  }
});

Deno.test("a disk that has been away for many starts is still known", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  await t.put({ a: "a" });
  await t.coolAndCopy();
  mirror.unplug("one");
  await mirror.init();
  for (let start = 0; start < 55; start++) await t.reopen().then(() => t.store.mirrors.flush());
  mirror.unplug("two");
  mirror.plug("one");
  await t.store.mirrors.copy();
  assert.ok(JSON.parse(Deno.readTextFileSync(`${t.data}/mirrors.json`)).runs.length <= 51);
});

Deno.test("a second disk in an encrypted place is encrypted, and a plain one stays plain", async () => {
  using sealed = new TestMirror({ encrypts: true });
  using plain = new TestMirror();
  await using t = await storeWithMirrors(sealed, plain);
  [sealed.place.encrypts, plain.place.encrypts] = [false, true];
  sealed.unplug();
  await sealed.init();
  await t.reopen();
  await t.put({ "telling name": "x" });
  await t.coolAndCopy();
  assert.deepEqual([sealed, plain].map((each) => each.contents().includes("telling")), [
    false,
    true,
  ]);
});

Deno.test("a mirror may be away for as long as it has been allowed", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  t.options.mirrorAway = 3 * DAY;
  await t.store.mirrors.copy();
  mirror.unplug();
  for (const expected of [[], ["mirror"]]) {
    await t.put({ f: `${t.time += 2 * DAY}` });
    await t.reopen();
    await assert.rejects(t.coolAndCopy());
    assert.deepEqual(await alertsOf(t), expected);
  }
});

Deno.test("a full mirror and one that hangs hold up no backup, no revocation and no other mirror", async () => {
  using full = new TestMirror();
  using slow = new TestMirror();
  using good = new TestMirror();
  await using t = await storeWithMirrors(full, slow, good);
  const { secret } = await t.store.tokens.add({ name: "laptop" });
  const { promise: woken, resolve: wake } = Promise.withResolvers();
  using _awake = { [Symbol.dispose]: wake };
  const instead = ({ backend }, before) => {
    const { put } = backend;
    backend.put = async (
      name,
      bytes,
    ) => (name.includes(".zip") && await before(), put(name, bytes));
  };
  instead(full, () => Promise.reject(new LarderError("mirror", "It is full.", "Empty it.")));
  instead(slow, () => woken);
  await t.put({ f: "content" });
  await t.cool();
  const copying = assert.rejects(t.store.mirrors.copy(), { message: /full/ });
  await until(() => mirrorOf(t, 2).behindSince === null && mirrorOf(t, 0).problem, "the others");
  await t.store.tokens.revoke("laptop");
  {
    await using rebuilt = await rebuiltFrom([slow]);
    assert.deepEqual([rebuilt.paths(), rebuilt.store.tokens.withSecret(secret)], [
      ["f"],
      undefined,
    ]);
  }
  await t.store.monitor.check();
  assert.deepEqual(t.store.alerts.open("").map(({ mirror }) => mirror), [full.path]);
  t.time += 3 * COLD_AFTER;
  await t.store.mirrors.replicators[2].copy();
  await t.store.monitor.check();
  assert.deepEqual(t.store.alerts.open("").map(({ mirror }) => mirror), [full.path, slow.path]);
  assert.equal(t.store.status("").copies, 2);
  wake();
  await copying;
});

Deno.test("a mirror that is put back from a copy of itself says so, and catches up", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  await pass(t, { a: "a" });
  await t.coolAndCopy();
  cpSync(mirror.path, mirror.scratch.path("old"), { recursive: true });
  await pass(t, { b: "b" });
  await t.coolAndCopy();
  mirror.unplug();
  mirror.plug("old");
  const { put } = mirror.backend;
  mirror.backend.put = () => Promise.reject(new LarderError("mirror", "Read-only.", "Mend it."));
  await assert.rejects(t.store.mirrors.copy());
  assert.ok(mirrorOf(t).behindSince);
  mirror.backend.put = put;
  await t.store.mirrors.copy();
  await using rebuilt = await rebuiltFrom([mirror]);
  assert.equal(await rebuilt.text("pc/b"), "b");
});

for (const wasAway of [false, true]) {
  Deno.test(`a data directory that was put back changes nothing in a mirror that was ${wasAway ? "away" : "there"}`, async () => {
    using mirror = new TestMirror();
    await using t = await storeWithMirrors(mirror);
    await t.put({ old: "old" });
    await t.coolAndCopy();
    const snapshot = t.scratch.path("snapshot");
    cpSync(t.data, snapshot, { recursive: true });
    await t.put({ thesis: "thesis" });
    await t.coolAndCopy();
    await t.close();
    rmSync(t.data, { recursive: true });
    cpSync(snapshot, t.data, { recursive: true });
    const before = mirror.contents();

    t.options.mirrorGrace = 0;
    if (wasAway) mirror.unplug();
    await t.reopen();
    // Its own journal overtakes the mirror's, in length and in generation.
    for (let i = 0; i < 5; i++) await t.put({ old: `other ${i}` });
    await pruneAll(t);
    await t.reopen();
    if (wasAway) mirror.plug();
    await assert.rejects(t.coolAndCopy(), { message: /is behind/, hint: /To catch up.*rebuild/ });
    assert.deepEqual([await alertsOf(t), t.store.status("").copies], [["mirror"], 1]);
    assert.equal(mirror.contents(), before);
    await mirror.init();
    await assert.rejects(t.store.mirrors.copy(), { message: /is behind/ });
    await using rebuilt = await rebuiltFrom([mirror]);
    assert.equal(await rebuilt.text("thesis"), "thesis");
  });
}

Deno.test("another store's mirror is refused, and a replaced server stops writing", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  await t.put({ f: "f" });
  await t.coolAndCopy();
  await using other = await TestStore.open();
  await mirror.init();
  await assert.rejects(storeWithPlaces([mirror.place], other), { code: "locked" });
  await t.reopen();
  await t.store.mirrors.copy();

  await using successor = await rebuiltFrom([mirror]);
  await t.store.mirrors.copy();
  await storeWithPlaces([mirror.place], successor);
  await successor.store.mirrors.copy();
  await t.put({ g: "g" });
  await assert.rejects(t.store.mirrors.copy(), { code: "locked" });
});

Deno.test("a cold store takes the local copy once the mirrors have it, and a mirror stands in for it", async () => {
  using mirror = new TestMirror();
  const memory = new MemoryBucket();
  await using t = await storeWithMirrors(placeOf(memory), mirror);
  const bytes = seededBytes(1, 50_000);
  await t.put({ f: bytes });
  await t.cool();
  await t.store.mirrors.replicators[0].copy();
  assert.equal(t.files("cold").length, 1);
  await t.store.mirrors.replicators[1].copy();
  assert.deepEqual([t.files("cold").length, mirror.files(".zip").length], [0, 1]);

  memory.down = true;
  await t.reopen();
  assert.ok((await t.bytes("f")).equals(bytes));
  await t.put({ g: "while it is down" });
  await assert.rejects(t.coolAndCopy(), { code: "unavailable" });
  await using rebuilt = await rebuiltFrom([mirror]);
  assert.equal(await rebuilt.text("g"), "while it is down");
  assert.ok((await rebuilt.bytes("f")).equals(bytes));
});

Deno.test("a new mirror gets the newest files while the cold store cannot give the older ones", async () => {
  using mirror = new TestMirror();
  const memory = new MemoryBucket();
  await using t = await storeWithMirrors(placeOf(memory));
  for (const name of "abc") await t.put({ [name]: name }).then(() => t.coolAndCopy());
  memory.down = true;
  await storeWithPlaces([placeOf(memory), mirror.place], t);
  // The fourth small pack makes a merge due, which needs the other three.
  for (const name of "de") await t.put({ [name]: name }).then(() => assert.rejects(t.cool()));
  await assert.rejects(t.store.mirrors.copy());
  assert.equal(mirror.files(".zip").length, 2);
  assert.match(mirrorOf(t).problem.message, /waits for the cold store/);
  assert.equal(t.store.status("").copies, 1);
});

Deno.test("a mirror that has lost its marker and its state goes on after `mirror init`", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  await pass(t, { a: "a" });
  await t.coolAndCopy();
  for (const path of mirror.files(".json")) {
    for (const each of [path, `${path}.parity`]) rmSync(each);
  }
  await assert.rejects(t.store.mirrors.copy(), { hint: /mirror init/ });
  await mirror.init();
  await t.store.mirrors.copy();
  assert.deepEqual([t.store.status("").copies, await alertsOf(t)], [2, []]);
});
