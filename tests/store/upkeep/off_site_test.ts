import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { cpSync, existsSync } from "node:fs";
import { parsePolicy } from "../../../lib/core/policy.ts";
import { readKey } from "../../../lib/server/mirrors/key_file.ts";
import { openStore, rebuildStore } from "../../../lib/store/open.ts";
import {
  afterLostDisk,
  KEY,
  MemoryBucket,
  sealed,
  settingsFor,
  storeWithBucket,
} from "../../support/memory_bucket.ts";
import { Scratch, seededBytes } from "../../support/scratch.ts";
import { flipByte, TestStore } from "../../support/store.ts";

const MiB = 1024 * 1024;
const claim = { path: "pc", owner: "one" };
const pass = { ...claim, host: "pc", source: "/" };

Deno.test("any range of an encrypted object reads back, and any change to it is noticed", async () => {
  const memory = new MemoryBucket();
  for (const size of [0, 1, 65_536, 65_537, 600_000]) {
    const bytes = seededBytes(size, size);
    await sealed(memory, KEY).put("o", bytes);
    assert.deepEqual([...await sealed(memory, KEY).list()], [["o", size]]);
    for (const at of [0, 1, 65_535, 65_536, 400_000].filter((at) => at < size)) {
      for (const length of [1, 65_536, 1_000_000]) {
        const got = await sealed(memory, KEY).get("o", at, length);
        assert.ok(Buffer.from(got).equals(bytes.subarray(at, at + length)));
      }
    }
  }
  const whole = memory.objects.get("o.enc");
  const read = (name = "o", key = KEY) => sealed(memory, key).get(name, 0, 600_000);
  await assert.rejects(read("o", seededBytes("other", 32)), { code: "wrong-key" });
  memory.objects.set("renamed.enc", whole);
  await assert.rejects(read("renamed"), { code: "damaged" });
  const segment = (n) => whole.subarray(128 + n * 65_552, 128 + (n + 1) * 65_552);
  const swapped = whole.slice();
  swapped.set(segment(1), 128);
  const flipped = [20, 55, 127, 128, whole.length - 1]
    .map((at) => whole.map((byte, i) => i === at ? byte ^ 1 : byte));
  for (const forged of [...flipped, swapped, whole.subarray(0, 128 + 65_552)]) {
    memory.objects.set("o.enc", forged);
    await assert.rejects(read(), { code: "damaged" });
  }
});

Deno.test("a file is cold only once bytes and version are in the bucket, unreadably", async () => {
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  const noise = Buffer.from(seededBytes(1, 50_000));
  await t.put({ "telling name": noise });
  assert.equal(t.store.status("").offSite.waitingBytes, 50_000);
  await t.cool();
  assert.equal(t.store.tree.entry("telling name").tier, "hot");
  assert.ok(t.store.status("").offSite.behindSince);
  await t.store.mirrors.copy();
  assert.equal(t.store.tree.entry("telling name").tier, "cold");
  assert.equal(t.store.status("").offSite.behindSince, null);
  assert.deepEqual([t.files("hot"), t.files("cold")], [[], []]);
  const all = Buffer.concat([...memory.objects.values()]);
  for (const text of ["telling", "index.json", noise.subarray(0, 32)]) {
    assert.ok(!all.includes(text));
  }
});

Deno.test("a lost disk gives back what was cold, from indexes, and marks the rest as missing", async () => {
  const memory = new MemoryBucket();
  await using old = await storeWithBucket(memory);
  await old.store.folders.begin(pass);
  const end = () => old.store.folders.end({ ...claim, leftOutCount: 0, leftOut: [] });
  await old.put({ "pc/f": "first", "pc/big": seededBytes(2, 6 * MiB) });
  await old.put({ "pc/f": "second" });
  const points = [(await end()).restorePoint];
  await old.coolAndCopy();
  await old.put({ "pc/f": "only hot", "pc/new": "only hot too" });
  points.unshift((await end()).restorePoint);
  await old.store.mirrors.copy();
  const head = old.store.folders.requireOwner(claim);

  memory.gets.length = 0;
  await using t = await afterLostDisk(memory);
  assert.ok(memory.gets.reduce((sum, length) => sum + length) < 2 * MiB);
  assert.deepEqual([t.findings.damagedCount, t.findings.lacksOnlyNewest], [2, true]);
  assert.deepEqual(
    t.list().map(({ path, missing, lastWhole }) => [path, missing, lastWhole?.size]),
    [["pc", undefined, undefined], ["pc/big", undefined, undefined], ["pc/f", true, 6], [
      "pc/new",
      true,
      undefined,
    ]],
  );
  assert.equal(await t.text("pc/f", { at: Date.parse(points[1]) }), "second");
  assert.equal(t.store.tree.versions("pc/f").versions.length, 3);
  assert.deepEqual(t.store.points.list("pc").points.map(({ time }) => time), points);
  assert.notEqual(t.store.folders.requireOwner(claim), head);

  const before = [...memory.objects.keys()];
  await assert.rejects(old.coolAndCopy(), { code: "locked" });
  assert.deepEqual([...memory.objects.keys()], before);
  await t.store.mirrors.copy();
  await using again = await afterLostDisk(memory);
  assert.deepEqual(again.paths(), t.paths());
});

Deno.test("while the bucket is down backups go on, and no cold file is taken for damaged", async () => {
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  await t.put({ cold: "cold" });
  await t.coolAndCopy();
  memory.down = true;
  await t.reopen();
  await t.put({ hot: "hot" });
  await assert.rejects(t.coolAndCopy(), { code: "unavailable" });
  await assert.rejects(t.text("cold"), { code: "unavailable" });
  assert.equal(await t.text("hot"), "hot");
  assert.equal(t.store.health(), undefined);
  assert.equal(t.store.status("").offSite.problem.code, "unavailable");
  memory.down = false;
  await t.cool();
  await t.store.mirrors.copy();
  assert.deepEqual(t.list().map(({ tier }) => tier), ["cold", "cold"]);
  assert.equal(await t.text("cold"), "cold");
  const { offSite, damagedVersions } = t.store.status("");
  assert.deepEqual([offSite.problem, damagedVersions], [undefined, 0]);
});

Deno.test("a local cold tier moves over, also across a failure and a restart", async () => {
  const memory = new MemoryBucket();
  await using t = await TestStore.open();
  for (const name of ["a", "b"]) await t.put({ [name]: name }).then(() => t.cool());
  await storeWithBucket(memory, t);
  const { put } = memory;
  memory.put = (name, bytes) =>
    put(name, bytes).then(() => memory.down = name.startsWith("00000002"));
  await assert.rejects(t.store.mirrors.copy(), { code: "unavailable" });
  assert.equal(t.files("cold").length, 1);
  assert.equal(await t.text("b"), "b");
  assert.equal(t.store.tree.entry("b").tier, "hot");
  Object.assign(memory, { put, down: false });
  await t.reopen();
  await t.store.mirrors.copy();
  assert.deepEqual([t.files("cold").length, memory.named(".zip").length], [0, 2]);
  assert.deepEqual([await t.text("a"), await t.text("b")], ["a", "b"]);
});

Deno.test("the journal's copy stays in few pieces, and loses what is pruned", async () => {
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  for (let i = 0; i < 70; i++) await t.put({ f: `${i}` }).then(() => t.store.mirrors.copy());
  assert.ok(memory.named("journal").length <= 32);
  await t.cool();
  await t.store.pruner.prune(parsePolicy("all=0"));
  await t.store.mirrors.copy();
  assert.equal(memory.named("journal").length, 1);
  await using rebuilt = await afterLostDisk(memory);
  assert.equal(rebuilt.findings.versions, 1);
  assert.equal(await rebuilt.text("f"), "69");
});

Deno.test("neighbouring blocks come in one request, and a single range in a small one", async () => {
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  const bytes = seededBytes(3, 14 * MiB);
  await t.put({ f: bytes });
  await t.coolAndCopy();
  await t.reopen();
  memory.gets.length = 0;
  await t.bytes("f", { end: 1 });
  assert.ok(memory.gets.length === 1 && memory.gets[0] < 4.2 * MiB);
  assert.ok((await t.bytes("f")).equals(bytes));
  assert.equal(memory.gets.length, 2);
});

Deno.test("a key file that has opened the bucket gets a spare, and verify checks both", async () => {
  using scratch = new Scratch();
  const key = scratch.write("key", KEY.toHex());
  await using store = await openStore(settingsFor(scratch.path("data"), new MemoryBucket(), key));
  await store.mirrors.copy();
  const verify = () => store.scrubber.verify().then(() => store.scrubber.verification());
  flipByte(`${key}.copy`, 20);
  assert.match((await verify()).notes.join(), /Wrote the damaged copy of the key file/);
  flipByte(key, 20);
  assert.match((await verify()).notes.join(), /Repaired the key file/);
  assert.equal(Deno.readTextFileSync(key), KEY.toHex());
  scratch.write("key", "ab".repeat(32));
  assert.match((await verify()).error.message, /no longer holds the key/);
  assert.ok(Deno.readTextFileSync(`${key}.copy`).endsWith(KEY.toHex()));
});

Deno.test("a second server, a stale copy, and a wrong or missing key or bucket are refused", async () => {
  using scratch = new Scratch();
  const memory = new MemoryBucket();
  const key = scratch.path("keys/key");
  const open = async (name, keyFile = key, bucket = memory) => {
    await using store = await openStore(settingsFor(scratch.path(name), bucket, keyFile));
    await store.mirrors.copy();
  };
  await open("one");
  assert.equal(readKey(key).length, 32);
  assert.equal(Deno.statSync(key).mode & 0o777, 0o600);
  await assert.rejects(open("two"), { code: "locked" });
  cpSync(scratch.path("one"), scratch.path("copy"), { recursive: true });
  await assert.rejects(open("copy"), { code: "locked" });
  await open("one");
  await assert.rejects(open("one", scratch.write("other", KEY.toHex())), { code: "wrong-key" });
  for (const name of ["one", "two"]) {
    await assert.rejects(open(name, scratch.path("absent")), { message: /missing/ });
  }
  assert.ok(!existsSync(scratch.path("absent")));
  await assert.rejects(open("one", key, new MemoryBucket()), { message: /holds no Larder store/ });
  const local = { directory: scratch.path("one"), coldAfter: 1e9, log() {} };
  await assert.rejects(openStore(local), { hint: /--cold-store/ });
  await rebuildStore(settingsFor(scratch.path("two"), memory, key));
  await open("two");
  await assert.rejects(open("one"), { code: "locked" });
});
