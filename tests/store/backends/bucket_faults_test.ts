import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { LarderError } from "../../../lib/core/errors.ts";
import { readingAhead } from "../../../lib/store/backends/read_ahead.ts";
import { rebuildStore } from "../../../lib/store/open.ts";
import {
  afterLostDisk,
  KEY,
  MemoryBucket,
  sealed,
  settingsFor,
  storeWithBucket,
} from "../../support/memory_bucket.ts";
import { Scratch, seededBytes, until } from "../../support/scratch.ts";

const MiB = 1024 * 1024;
const DAY = 86_400_000;
const total = (lengths) => lengths.reduce((sum, length) => sum + length, 0);

async function plainContents(memory) {
  const bucket = sealed(memory, KEY);
  const objects = [...await bucket.list()].map(([name, size]) => bucket.get(name, 0, size));
  return (await Promise.all(objects)).map((bytes) => new TextDecoder().decode(bytes)).join();
}

Deno.test("a purge also clears objects whose PUT arrived without an answer", async () => {
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  await t.store.mirrors.copy();
  await t.put({ "secret name": "secret bytes" });
  const { put } = memory;
  const unanswered = memory.put = async (name, bytes) => {
    await put(name, bytes);
    throw new LarderError("unavailable", "No answer.", "Wait.");
  };
  await assert.rejects(t.store.mirrors.copy(), { code: "unavailable" });
  memory.put = (name, bytes) => (name.includes(".zip") ? unanswered : put)(name, bytes);
  await assert.rejects(t.coolAndCopy(), { code: "unavailable" });
  assert.match(await plainContents(memory), /secret name.*secret bytes/s);
  memory.put = put;
  await t.store.pruner.purge("secret name");
  assert.doesNotMatch(await plainContents(memory), /secret/);
});

Deno.test("a wrong key that an outage hid at the start is not taken for damage", async () => {
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  await t.put({ f: "cold" });
  await t.coolAndCopy();
  memory.down = true;
  t.options.places[0].key = () => Promise.resolve({ bytes: seededBytes("other", 32) });
  await t.reopen();
  memory.down = false;
  await assert.rejects(t.text("f"), { code: "cold-store", message: /key is wrong/ });
  await t.store.scrubber.verify();
  assert.match(t.store.scrubber.verification().error.message, /key is wrong/);
  assert.equal(t.store.status("").damagedVersions, 0);

  const [pack] = memory.named(".zip");
  memory.objects.delete(`${pack}.parity`);
  await storeWithBucket(memory, t);
  memory.objects.get(pack)[200] ^= 1;
  await assert.rejects(t.text("f"), { code: "damaged" });
});

Deno.test("a start without a catalog waits for the bucket, however often it is tried", async () => {
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  await t.put({ f: "cold" });
  await t.coolAndCopy();
  await t.loseCatalog();
  memory.down = true;
  for (let i = 0; i < 2; i++) await assert.rejects(t.reopen(), { code: "unavailable" });
  memory.down = false;
  await t.reopen();
  assert.equal(await t.text("f"), "cold");
});

Deno.test("a bucket that can be read but not written stays a problem until a write works", async () => {
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  await t.put({ f: "hot" });
  await t.store.mirrors.copy();
  const { put } = memory;
  memory.put = () => Promise.reject(new LarderError("cold-store", "Denied.", "Allow it."));
  await assert.rejects(t.coolAndCopy(), { code: "cold-store" });
  await t.store.mirrors.flush();
  assert.equal(t.store.status("").offSite.problem?.code, "cold-store");
  memory.put = put;
  await t.coolAndCopy();
  assert.equal(t.store.status("").offSite.problem, undefined);
});

Deno.test("a rebuild stops at a hole in the bucket's journal, unless it is to salvage", async () => {
  using scratch = new Scratch();
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  for (const name of "abc") await t.put({ [name]: name }).then(() => t.store.mirrors.copy());
  await t.coolAndCopy();
  memory.objects.delete(memory.named("journal")[1]);
  const settings = settingsFor(scratch.path("data"), memory, scratch.write("key", KEY.toHex()));
  await assert.rejects(rebuildStore(settings), { message: /lacks the piece/ });
  assert.equal((await rebuildStore({ ...settings, salvage: true })).files, 1);
});

Deno.test("a rebuild that loses the bucket at any request can be run again", async () => {
  using scratch = new Scratch();
  const key = scratch.write("key", KEY.toHex());
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  await t.put({ cold: "cold" });
  await t.coolAndCopy();
  await t.put({ hot: "hot" });
  await t.store.mirrors.copy();
  for (let step = 0, hasFailed = true; hasFailed; step++) {
    const copy = Object.assign(new MemoryBucket(), { objects: new Map(memory.objects) });
    let left = step;
    Object.defineProperty(copy, "down", { get: () => left-- <= 0 });
    const settings = settingsFor(scratch.path(`${step}`), copy, key);
    hasFailed = await rebuildStore(settings).then(() => false, () => true);
    left = Infinity;
    const { files, damagedCount } = await rebuildStore(settings);
    assert.deepEqual([step, files, damagedCount], [step, 2, 1]);
  }
});

Deno.test("the scrub keeps to its daily budget, also across restarts", async () => {
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  for (const seed of [1, 2, 3]) {
    await t.put({ [seed]: seededBytes(seed, 200_000) });
    await t.coolAndCopy();
  }
  t.options.places[0].scrubBytesPerDay = 450_000;
  const start = t.time += DAY;
  const checked = () => t.db.value("SELECT count(*) FROM packs WHERE checked >= ?", start);
  for (const [day, expected] of [[0, 1], [0.5, 1], [1, 2], [2, 3]]) {
    t.time = start + day * DAY;
    await t.reopen();
    memory.gets.length = 0;
    const scrub = t.store.scrubber.scrub().catch(() => {});
    await until(() => checked() >= expected, "the day's packs");
    // It runs after the scrub's own look at the journal, and so gives the scrub its turn.
    await t.store.compactor.audit();
    assert.equal(checked(), expected);
    assert.equal(memory.gets.length > 0, day !== 0.5);
    await t.close();
    await scrub;
  }
});

Deno.test("a walk through a pack fetches no byte twice", async () => {
  const memory = new MemoryBucket();
  const bytes = seededBytes(1, 28 * MiB);
  await memory.put("pack", bytes);
  const reader = readingAhead(memory);
  for (let at = 0; at < bytes.length; at += 5 * MiB) {
    const got = await reader.get("pack", at, Math.min(5 * MiB, bytes.length - at));
    assert.equal(Buffer.compare(got, bytes.subarray(at, at + 5 * MiB)), 0);
  }
  assert.equal(total(memory.gets), bytes.length);
  assert.equal(memory.gets.length, 3);
});

Deno.test("a piece of the journal that an upload left short is sent again, and never believed", async () => {
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  for (const name of ["first", "second"]) {
    await t.put({ [name]: name });
    await t.coolAndCopy();
    await t.store.mirrors.copy();
  }
  const torn = memory.named("journal-").at(-1);
  memory.objects.set(torn, memory.objects.get(torn).slice(0, 150));
  // The parity follows only a whole upload.
  memory.objects.delete(`${torn}.parity`);

  const abandoned = new MemoryBucket();
  abandoned.objects = new Map(memory.objects);
  const settings = settingsFor(
    t.scratch.path("new"),
    abandoned,
    t.scratch.write("key", KEY.toHex()),
  );
  await assert.rejects(rebuildStore(settings), { hint: /--salvage/ });
  assert.equal((await rebuildStore({ ...settings, salvage: true })).files, 1);

  await t.reopen();
  await t.store.mirrors.copy();
  await using recovered = await afterLostDisk(memory);
  assert.equal(await recovered.text("second"), "second");
});

Deno.test("what a failed upload left of a pack is replaced", async () => {
  const memory = new MemoryBucket();
  await using t = await storeWithBucket(memory);
  await t.put({ a: seededBytes(1, 5000) });
  const { put } = memory;
  memory.put = async (name, bytes) => {
    if (!name.includes(".zip")) return await put(name, bytes);
    await put(name, bytes.subarray(0, 2000));
    throw new Error("The service was killed.");
  };
  await assert.rejects(t.coolAndCopy());
  const [stump] = memory.named(".zip");
  memory.put = put;
  await t.coolAndCopy();
  assert.deepEqual([memory.named(".zip"), t.files("cold")], [[stump], []]);
  assert.ok((await t.bytes("a")).equals(seededBytes(1, 5000)));
});
