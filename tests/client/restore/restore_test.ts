import assert from "node:assert/strict";
import { LarderError } from "../../../lib/core/errors.ts";
import { Scratch, seededBytes } from "../../support/scratch.ts";
import { describeTree } from "../../support/trees.ts";
import { MTIME, ScriptedBackup } from "./scripted_backup.ts";

const MiB = 1024 * 1024;
const namesIn = (directory: string) => Object.keys(describeTree(directory));
const modeOf = (path: string) => Deno.lstatSync(path).mode! & 0o7777;

Deno.test("small files share requests, and listings longer than a page come back whole", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  const count = 1100;
  for (let i = 0; i < count; i++) backup.directory(`r/${i}`, { mode: 0o711 });
  for (let i = 0; i < count; i++) backup.file(`r/${i}/f`, `text ${i}`);
  for (let i = 0; i < count; i++) backup.symlink(`r/${i}/l`, `to ${i}`);
  const { files, said } = await backup.restoreTo(scratch.path("out"));
  assert.deepEqual([files, said], [2 * count, ""]);
  assert.ok(backup.requests.length <= 3);
  const tree = describeTree(scratch.path("out"));
  for (let i = 0; i < count; i++) {
    assert.deepEqual(tree[i], { kind: "directory", mode: 0o711, mtime: MTIME });
    assert.equal(tree[`${i}/l`].target, `to ${i}`);
    assert.equal(Deno.readTextFileSync(scratch.path(`out/${i}/f`)), `text ${i}`);
  }
});

Deno.test("a lost chunk, a wrong chunk and a wrong chunk list each cost only their file", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  backup.file("r/a", "first");
  backup.stored.delete(backup.file("r/lost", seededBytes(1, 6 * MiB)).chunks![4][0]);
  backup.stored.set(backup.file("r/wrong", "right").chunks![0][0], seededBytes(2, 5));
  backup.file("r/swapped", seededBytes(3, 2 * MiB)).chunks!.reverse();
  backup.file("r/short", seededBytes(4, 2 * MiB)).chunks!.pop();
  backup.file("r/z", "last");
  scratch.write("out/wrong", "the only good copy");
  const { files, damaged, said } = await backup.restoreTo(scratch.path("out"), { overwrite: true });
  assert.deepEqual([files, damaged], [2, 4]);
  for (const name of ["lost", "wrong", "swapped", "short"]) {
    assert.match(said, new RegExp(`"r/${name}": it is damaged`));
  }
  assert.deepEqual(namesIn(scratch.path("out")), ["a", "wrong", "z"]);
  assert.equal(Deno.readTextFileSync(scratch.path("out/wrong")), "the only good copy");
});

Deno.test("after a lost connection, a second run fetches only what the first did not write", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  const content = seededBytes(1, 20 * MiB);
  backup.file("r/a", "first");
  const big = backup.file("r/big", content).chunks!.map(([id]) => id);
  backup.beforeRead = () => {
    if (backup.requests.length === 3) throw new LarderError("unreachable", "Gone.", "");
  };
  await assert.rejects(backup.restoreTo(scratch.path("out")), /Gone/);
  const [part, ...others] = namesIn(scratch.path("out"));
  assert.deepEqual(others, ["a"]);
  assert.equal(modeOf(scratch.path("out", part)), 0o600);
  const written = Deno.statSync(scratch.path("out", part)).size / MiB;
  assert.ok(written >= 8);
  // A kill can tear the last write.
  Deno.writeTextFileSync(scratch.path("out", part), "torn", { append: true });

  backup.beforeRead = () => {};
  backup.requests.length = 0;
  const { files, unchanged } = await backup.restoreTo(scratch.path("out"));
  assert.deepEqual([files, unchanged], [1, 1]);
  assert.deepEqual(backup.requests.flat(), big.slice(written));
  assert.deepEqual(namesIn(scratch.path("out")), ["a", "big"]);
  assert.deepEqual(Deno.readFileSync(scratch.path("out/big")), content);
});

Deno.test("what differs in content or kind is replaced only when asked, and never a tree", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  backup.file("r/edited", "abc");
  backup.file("r/same", "same");
  backup.file("r/empty-directory", "x");
  backup.file("r/full-directory", "x");
  backup.directory("r/file");
  backup.symlink("r/link", "new");
  backup.file("r/file/inner", "x");
  Deno.utimeSync(scratch.write("out/edited", "abd"), new Date(MTIME), new Date(MTIME));
  Deno.chmodSync(scratch.write("out/same", "same"), 0o600);
  scratch.mkdir("out/empty-directory");
  scratch.write("out/full-directory/mine", "mine");
  scratch.write("out/file", "mine");
  Deno.symlinkSync("old", scratch.path("out/link"));
  const before = describeTree(scratch.path("out"));

  const careful = await backup.restoreTo(scratch.path("out"));
  assert.deepEqual([careful.files, careful.unchanged, careful.kept, careful.failed], [0, 1, 5, 1]);
  assert.deepEqual(describeTree(scratch.path("out")), before);

  const forced = await backup.restoreTo(scratch.path("out"), { overwrite: true });
  assert.deepEqual([forced.files, forced.unchanged, forced.failed], [4, 1, 1]);
  assert.match(forced.said, /"r\/full-directory": Directory not empty/);
  const after = describeTree(scratch.path("out"));
  assert.equal(Deno.readTextFileSync(scratch.path("out/edited")), "abc");
  assert.deepEqual([after.same.mode, after.same.mtime, after.link.target], [0o644, MTIME, "new"]);
  assert.deepEqual(Object.keys(after), [
    ...["edited", "empty-directory", "file", "file/inner"],
    ...["full-directory", "full-directory/mine", "link", "same"],
  ]);
});

Deno.test("the target takes the folder's mode and time only if it holds nothing else", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  backup.file("r/a", "a");
  scratch.write("home/mine", "mine");
  Deno.chmodSync(scratch.path("home"), 0o711);
  await backup.restoreTo(scratch.path("home"));
  await backup.restoreTo(scratch.path("deep/new"));
  assert.equal(modeOf(scratch.path("home")), 0o711);
  assert.deepEqual(describeTree(scratch.path("deep")).new, {
    kind: "directory",
    mode: 0o750,
    mtime: MTIME,
  });
});

Deno.test("a backup of an unfinished restore comes back with its temporary file", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  // The SHA-256 of "abc" begins with these digits.
  backup.file("r/.larder-ba7816bf8f01cfea.part", "half");
  backup.file("r/abc", "whole");
  await backup.restoreTo(scratch.path("out"));
  assert.deepEqual(namesIn(scratch.path("out")), [".larder-ba7816bf8f01cfea.part", "abc"]);
});

Deno.test("root restores owners, and others keep the files as their own", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  const owner = { uid: 1234, gid: 2345 };
  backup.file("r/f", "x", { ...owner, mode: 0o4755 });
  backup.directory("r/d", owner);
  backup.symlink("r/l", "nowhere", owner);
  assert.equal((await backup.restoreTo(scratch.path("out"))).said, "");
  for (const name of ["f", "d", "l"]) {
    assert.equal(Deno.lstatSync(scratch.path("out", name)).uid, Deno.uid() || owner.uid);
  }
  assert.equal(modeOf(scratch.path("out/f")), 0o4755);
});

Deno.test("a name that the file system cannot hold is named, and the rest restored", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  backup.file(`r/${"n".repeat(300)}`, "x");
  backup.file("r/z", "x");
  const { failed, said } = await backup.restoreTo(scratch.path("out"));
  assert.equal(failed, 1);
  assert.match(said, /"r\/n{300}": File name too long/);
  assert.deepEqual(namesIn(scratch.path("out")), ["z"]);
});

Deno.test("of two entries that land on one name, the second never replaces the first", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  backup.file("r/twin", "first");
  backup.file("r/twin", "second");
  const { said } = await backup.restoreTo(scratch.path("out"), { overwrite: true });
  assert.match(said, /"r\/twin": its name was taken/);
  assert.deepEqual(namesIn(scratch.path("out")), ["twin"]);
  assert.equal(Deno.readTextFileSync(scratch.path("out/twin")), "first");
});

Deno.test("a name that is taken while its file is on the way is not replaced", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  backup.file("r/f", "backed up");
  backup.beforeRead = () => Deno.writeTextFileSync(scratch.path("out", "f"), "the user's");
  assert.match((await backup.restoreTo(scratch.path("out"))).said, /taken meanwhile/);
  assert.deepEqual(Array.from(Deno.readDirSync(scratch.path("out")), ({ name }) => name), ["f"]);
  assert.equal(Deno.readTextFileSync(scratch.path("out", "f")), "the user's");
});
