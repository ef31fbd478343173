import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { readFileSync, rmSync, truncateSync } from "node:fs";
import { basename } from "node:path";
import { MemoryBucket, placeOf } from "../support/memory_bucket.ts";
import {
  DAY,
  pass,
  rebuiltFrom,
  storeWithMirrors,
  TestMirror,
  verify,
} from "../support/mirrors.ts";
import { seededBytes } from "../support/scratch.ts";
import { flipByte, ruin } from "../support/store.ts";

const MiB = 1024 * 1024;
const BYTES = Buffer.from(seededBytes("f", 300_000));

const HARMS = {
  "is gone with its parity": (path) => [path, `${path}.parity`].forEach((each) => rmSync(each)),
  "is gone": (path) => rmSync(path),
  "is cut short": (path) => truncateSync(path, 1000),
  "has lost more than its parity covers": (path) => flipByte(path, 1000, 0xFF, 100_000),
  "is damaged and has no parity": (path) => ruin(path, 1000),
};

async function copied(...mirrors) {
  const t = await storeWithMirrors(...mirrors);
  await t.put({ f: BYTES });
  await t.coolAndCopy();
  return t;
}

for (const [harm, inflict] of Object.entries(HARMS)) {
  Deno.test(`a local pack that ${harm} comes back from a mirror`, async () => {
    using mirror = new TestMirror({ encrypts: harm.length % 2 === 0 });
    await using t = await copied(mirror);
    const [pack] = t.files("cold");
    const whole = readFileSync(pack);
    const ways = [() => t.bytes("f"), () => verify(t), () => t.store.scrubber.scrub()];
    const starts = [() => t.reopen(), () => t.loseCatalog().then(() => t.reopen())];
    for (const start of [() => {}, ...starts]) {
      for (const heal of ways) {
        await t.reopen();
        t.time += DAY;
        t.logged.length = 0;
        inflict(pack);
        await start();
        await heal();
        assert.equal(t.store.status("").damagedVersions, 0);
        assert.ok((await t.bytes("f")).equals(BYTES));
        await t.store.mirrors.fetch();
        assert.ok(readFileSync(pack).equals(whole));
        const said = t.logged.filter((line) => !line.startsWith("The scrub is done: 0 damaged"));
        assert.deepEqual(said, [`Repaired the cold pack ${basename(pack)} from "${mirror.path}".`]);
      }
    }
  });

  Deno.test(`a mirror's pack that ${harm} is sent again by verify`, async () => {
    using plain = new TestMirror();
    using sealed = new TestMirror({ encrypts: true });
    await using t = await copied(plain, sealed);
    for (const mirror of [plain, sealed]) inflict(mirror.files(".zip")[0]);
    const { error, notes, repaired } = await verify(t);
    assert.deepEqual([error, repaired], [undefined, 2], notes.join());
    assert.equal((await verify(t)).repaired, 0);
    for (const mirror of [plain, sealed]) {
      await using rebuilt = await rebuiltFrom([mirror]);
      assert.ok((await rebuilt.bytes("f")).equals(BYTES));
    }
  });
}

Deno.test("any object in a mirror may be ruined or lost: verify mends it, and a rebuild is whole", async () => {
  for (const encrypts of [false, true]) {
    using mirror = new TestMirror({ encrypts });
    await using t = await storeWithMirrors(mirror);
    for (const name of "abc") await pass(t, { [name]: name }).then(() => t.coolAndCopy());
    for (
      const harm of [
        (path) => flipByte(path, 140, 1),
        (path) => ruin(path, 140),
        HARMS["is gone with its parity"],
      ]
    ) {
      for (const part of ["store.json", "state.json", "journal-00000001-0-"]) {
        harm(mirror.files(part)[0]);
        assert.equal((await verify(t)).error, undefined);
        await using rebuilt = await rebuiltFrom([mirror]);
        assert.deepEqual([rebuilt.paths(), mirror.files(part).length], [t.paths(), 1]);
        assert.doesNotMatch(rebuilt.logged.join(), /Repaired/);
      }
    }
  }
});

Deno.test("the weekly scrub reads a mirror, its journal included", async () => {
  using mirror = new TestMirror();
  await using t = await copied(mirror);
  const scrub = () => t.store.mirrors.scrubbers[0].scrubIfDue();
  await scrub();
  for (const part of [".zip", "journal"]) ruin(mirror.files(part)[0], 100);
  await scrub();
  assert.doesNotMatch(t.logged.join(), /damaged/);
  t.time += 7 * DAY;
  await scrub();
  assert.match(t.logged.join(), /Sent the damaged .*zip.*Sent the damaged journal/);
  await using rebuilt = await rebuiltFrom([mirror]);
  assert.ok((await rebuilt.bytes("f")).equals(BYTES));
});

Deno.test("two copies that are both beyond their parity make one whole pack", async () => {
  using mirror = new TestMirror({ encrypts: true });
  await using t = await storeWithMirrors(mirror);
  const bytes = Buffer.from(seededBytes("big", 9 * MiB));
  await t.put({ f: bytes });
  await t.coolAndCopy();
  const whole = readFileSync(t.files("cold")[0]);
  ruin(t.files("cold")[0], 1000);
  ruin(mirror.files(".zip")[0], 8 * MiB);
  await t.reopen();
  assert.ok((await t.bytes("f")).equals(bytes));
  assert.ok(readFileSync(t.files("cold")[0]).equals(whole));
  await t.store.mirrors.copy();
  await using rebuilt = await rebuiltFrom([mirror]);
  assert.ok((await rebuilt.bytes("f")).equals(bytes));
});

Deno.test("a damaged pack is never sent, and heals when the disk that has it is back", async () => {
  using mirror = new TestMirror();
  for (const harm of [HARMS["is damaged and has no parity"], HARMS["is gone with its parity"]]) {
    rmSync(mirror.path, { recursive: true, force: true });
    await using t = await copied(mirror);
    mirror.unplug("one");
    harm(t.files("cold")[0]);
    await t.reopen();
    await mirror.init();
    await t.store.mirrors.copy();
    assert.deepEqual([mirror.files(".zip"), t.store.status("").damagedVersions], [[], 1]);
    rmSync(mirror.folder, { recursive: true });
    mirror.plug("one");
    t.options.mirrorGrace = 0;
    await t.reopen();
    await t.store.mirrors.copy();
    await t.store.mirrors.fetch();
    assert.equal(t.store.status("").damagedVersions, 0);
    assert.ok((await t.bytes("f")).equals(BYTES));
  }
});

Deno.test("verify says that it has not read a mirror that is away, and fails for one that is broken", async () => {
  using mirror = new TestMirror();
  await using t = await copied(mirror);
  mirror.unplug();
  const { error, notes } = await verify(t);
  assert.deepEqual([error, notes.length], [undefined, 1]);
  assert.match(notes[0], /^Not read: .* is missing/);
  mirror.plug();
  ruin(mirror.files(".zip")[0], 1000);
  mirror.backend.put = () => Promise.reject(new Error("It is read-only"));
  assert.match((await verify(t)).error.message, /read-only/);
  assert.equal(t.store.status("").copies, 1);
});

Deno.test("a cold store's pack heals from a mirror, and a full disk serves it from memory", async () => {
  using mirror = new TestMirror();
  const memory = new MemoryBucket();
  await using t = await copied(placeOf(memory), mirror);
  const name = `${basename(mirror.files(".zip")[0])}.enc`;
  memory.objects.get(name).fill(0, 1000, 100_000);
  const { put } = t.backend;
  t.backend.put = () => Promise.reject(Object.assign(new Error("full"), { code: "ENOSPC" }));
  await t.reopen();
  assert.ok((await t.bytes("f")).equals(BYTES));
  assert.match(t.logged.join(), /only in memory/);
  t.backend.put = put;
  await t.store.mirrors.copy();
  mirror.unplug();
  await t.reopen();
  assert.ok((await t.bytes("f")).equals(BYTES));
  assert.deepEqual(t.files("cold"), []);
});

Deno.test("a mirror that is known to be damaged does not count as a copy, even after a restart", async () => {
  using mirror = new TestMirror();
  await using t = await copied(mirror);
  ruin(mirror.files("journal")[0], 100);
  const { put } = mirror.backend;
  mirror.backend.put = (name, bytes) =>
    name.startsWith("journal") ? Promise.reject(new Error("No")) : put(name, bytes);
  assert.ok((await verify(t)).error);
  await t.reopen();
  await assert.rejects(t.store.mirrors.copy());
  assert.equal(t.store.status("").copies, 1);
  mirror.backend.put = put;
  await t.store.mirrors.copy();
  assert.equal(t.store.status("").copies, 2);
  await using rebuilt = await rebuiltFrom([mirror]);
  assert.ok((await rebuilt.bytes("f")).equals(BYTES));
});
