import assert from "node:assert/strict";
import { cpSync, rmSync } from "node:fs";
import { storeWithPlaces } from "../../support/memory_bucket.ts";
import {
  pass,
  pruneAll,
  rebuiltFrom,
  storeWithMirrors,
  TestMirror,
} from "../../support/mirrors.ts";
import { ruin } from "../../support/store.ts";

const lose = (path) => [path, `${path}.parity`].forEach((each) => rmSync(each));
const piecesOf = (mirror) =>
  mirror.files("journal").sort((a, b) => a.split("-").at(-1) - b.split("-").at(-1));

async function threePasses(...mirrors) {
  const t = await storeWithMirrors(...mirrors);
  for (const name of "abc") await pass(t, { [name]: name }).then(() => t.coolAndCopy());
  return t;
}

Deno.test("a rebuild notices that any piece of the journal is gone, the last one too", async () => {
  for (const at of [1, -1]) {
    using mirror = new TestMirror();
    await using t = await threePasses(mirror);
    await t.close();
    lose(piecesOf(mirror).at(at));
    await assert.rejects(rebuiltFrom([mirror]), { message: /lacks the piece/ });
    await using salvaged = await rebuiltFrom([mirror], { salvage: true });
    assert.equal(await salvaged.text("pc/a"), "a");
  }
});

Deno.test("two mirrors that have each lost a part of the journal give a whole one", async () => {
  using one = new TestMirror();
  using two = new TestMirror();
  await using t = await threePasses(one, two);
  await t.close();
  ruin(piecesOf(one)[0], 200);
  lose(piecesOf(one)[2]);
  ruin(piecesOf(two)[1], 20);
  for (const mirrors of [[one, two], [two, one]]) {
    await using rebuilt = await rebuiltFrom(mirrors);
    assert.deepEqual([rebuilt.paths(), rebuilt.findings.damagedCount], [[
      "pc",
      "pc/a",
      "pc/b",
      "pc/c",
    ], 0]);
  }
});

Deno.test("a rebuild does not choose between mirrors that each have what the other lacks", async () => {
  using one = new TestMirror();
  using two = new TestMirror();
  await using t = await threePasses(one, two);
  two.unplug();
  cpSync(t.data, t.scratch.path("snapshot"), { recursive: true });
  await pass(t, { new: "only on one" });
  await assert.rejects(t.coolAndCopy());
  await t.close();
  rmSync(t.data, { recursive: true });
  cpSync(t.scratch.path("snapshot"), t.data, { recursive: true });
  two.plug();
  await t.reopen();
  for (const name of "def") await pass(t, { [name]: "only on two" });
  await assert.rejects(t.coolAndCopy(), { hint: /--from/ });
  await t.close();

  await assert.rejects(rebuiltFrom([one, two]), {
    message: /each have backups that the other lacks/,
  });
  await using rebuilt = await rebuiltFrom([two, one], { from: one.path });
  assert.equal(await rebuilt.text("pc/new"), "only on one");
  await storeWithPlaces([one.place, two.place], rebuilt);
  await rebuilt.store.mirrors.copy();
  assert.equal(rebuilt.store.status("").copies, 3);
});

Deno.test("nor between newer names without their bytes and the versions before a prune", async () => {
  using old = new TestMirror();
  using fresh = new TestMirror();
  await using t = await threePasses(old);
  old.unplug();
  await pass(t, { a: "second" });
  await pruneAll(t);
  await storeWithPlaces([old.place, fresh.place], t);
  await t.store.mirrors.flush();
  const { put } = fresh.backend;
  fresh.backend.put = (name, bytes) =>
    name.includes(".zip") ? Promise.reject(new Error("Full")) : put(name, bytes);
  await t.close();
  old.plug();
  await assert.rejects(rebuiltFrom([fresh, old]), { message: /was never whole/ });
  await using rebuilt = await rebuiltFrom([fresh, old], { from: old.path });
  assert.equal(await rebuilt.text("pc/a"), "a");
});

Deno.test("after going back too far, a later moment can still be had", async () => {
  using mirror = new TestMirror();
  await using t = await storeWithMirrors(mirror);
  const first = await pass(t, { a: "a" });
  // It is still only hot when the purge begins.
  const second = await pass(t, { b: "b" });
  await t.store.pruner.purge("pc");
  await t.close();
  await assert.rejects(rebuiltFrom([mirror], { at: first - 60_000 }), {
    message: /does not go back/,
  });
  await using tooFar = await rebuiltFrom([mirror], { at: first });
  await storeWithPlaces([mirror.place], tooFar);
  await tooFar.coolAndCopy();
  assert.deepEqual(tooFar.paths(), ["pc", "pc/a"]);
  await using right = await rebuiltFrom([mirror], { at: second });
  assert.deepEqual([await right.text("pc/a"), await right.text("pc/b")], ["a", "b"]);
});

Deno.test("a rebuild works while the mirror's server goes on, and merges the pieces that it wants", async () => {
  using mirror = new TestMirror();
  await using t = await threePasses(mirror);
  const { get } = mirror.backend;
  let reads = 0;
  const reader = {
    ...mirror.backend,
    async get(name, offset, length) {
      const count = name.startsWith("journal") && ++reads === 1 ? 33 : 1;
      if (reads < 20) {
        for (let i = 0; i < count; i++) {
          await t.put({ busy: "" }).then(() => t.store.points.pin("pc", Infinity, `${reads} ${i}`));
        }
      }
      return await get(name, offset, length);
    },
  };
  await using rebuilt = await rebuiltFrom([{ place: { ...mirror.place, backend: reader } }]);
  assert.deepEqual([await rebuilt.text("pc/c"), rebuilt.findings.damagedCount], ["c", 0]);
  await t.store.mirrors.copy();
});
