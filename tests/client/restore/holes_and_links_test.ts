import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { LOCAL_FILE_SYSTEM } from "../../../lib/client/fs/file_system.ts";
import { LarderError } from "../../../lib/core/errors.ts";
import { Scratch, seededBytes } from "../../support/scratch.ts";
import { describeTree } from "../../support/trees.ts";
import { MTIME, ScriptedBackup } from "./scripted_backup.ts";
import { osError } from "./stand_in_disks.ts";

const MiB = 1024 * 1024;
const allocated = (path: string) => Deno.statSync(path).blocks! * 512;

/** The names in a directory, grouped by the file that they name. */
function groupsIn(directory: string): string[] {
  const names = Object.keys(describeTree(directory));
  const groups = Map.groupBy(names, (name) => Deno.lstatSync(`${directory}/${name}`).ino);
  return [...groups.values()].map((group) => group.join(""));
}

function threeLinks(): ScriptedBackup {
  const backup = new ScriptedBackup();
  for (const name of "abc") backup.file(`r/${name}`, "shared", { link: "1" });
  return backup;
}

Deno.test("zeros become holes, and a chunk that repeats is fetched once", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  const content = new Uint8Array(24 * MiB + 5);
  for (const at of [4095, 8192 + 100, 10 * MiB - 1, 10 * MiB]) content[at] = 1;
  backup.file("r/f", content);
  await backup.restoreTo(scratch.path("out"));
  assert.deepEqual(Deno.readFileSync(scratch.path("out/f")), content);
  assert.ok(allocated(scratch.path("out/f")) <= 64 * 1024);
  // Three chunks with a one in them, a whole chunk of zeros, and the tail.
  assert.equal(backup.requests.flat().length, 5);
});

Deno.test("a repeated chunk that is damaged costs every file that holds it, and no other", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  for (
    const [name, text] of Object.entries({ a: "good", b: "good", c: "evil", d: "evil", e: "good" })
  ) {
    backup.file(`r/${name}`, text);
  }
  backup.stored.set(backup.listed[2].chunks![0][0], seededBytes(1, 4));
  assert.equal((await backup.restoreTo(scratch.path("out"))).damaged, 2);
  assert.deepEqual(groupsIn(scratch.path("out")), ["a", "b", "e"]);
});

Deno.test("a file that goes on after an interruption keeps its holes", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  const content = new Uint8Array(20 * MiB);
  for (let i = 0; i < 20; i++) content[i * MiB + 5000] = i + 1;
  backup.file("r/f", content);
  backup.beforeRead = () => {
    if (backup.requests.length === 3) throw new LarderError("unreachable", "Gone.", "");
  };
  await assert.rejects(backup.restoreTo(scratch.path("out")), /Gone/);
  backup.beforeRead = () => {};
  backup.requests.length = 0;
  await backup.restoreTo(scratch.path("out"));
  assert.equal(backup.requests.flat().length, 8);
  assert.deepEqual(Deno.readFileSync(scratch.path("out/f")), content);
  assert.ok(allocated(scratch.path("out/f")) <= 128 * 1024);
});

Deno.test("names become hard links only if id, content and attributes all agree", async () => {
  using scratch = new Scratch();
  const backup = threeLinks();
  backup.file("r/d", "shared", { link: "2" });
  backup.file("r/e", "edited", { link: "1" });
  backup.file("r/f", "shared", { link: "1", mode: 0o600 });
  backup.file("r/g", "shared");
  assert.equal((await backup.restoreTo(scratch.path("out"))).said, "");
  assert.deepEqual(groupsIn(scratch.path("out")), ["abc", "d", "e", "f", "g"]);
  assert.equal((await backup.restoreTo(scratch.path("out"), { overwrite: true })).unchanged, 7);
});

Deno.test("a second run links missing names to whichever one is left, and fetches nothing", async () => {
  for (const gone of ["ab", "bc", "ac"]) {
    using scratch = new Scratch();
    const backup = threeLinks();
    await backup.restoreTo(scratch.path("out"));
    for (const name of gone) Deno.removeSync(scratch.path("out", name));
    await backup.restoreTo(scratch.path("out"));
    assert.deepEqual([groupsIn(scratch.path("out")), backup.requests.length], [["abc"], 1]);
  }
});

Deno.test("if the first name is kept or fails, the others are still one file", async () => {
  using scratch = new Scratch();
  const backup = threeLinks();
  scratch.write("out/a", "mine");
  assert.equal((await backup.restoreTo(scratch.path("out"))).kept, 1);
  assert.deepEqual(groupsIn(scratch.path("out")), ["a", "bc"]);
  assert.equal(Deno.readTextFileSync(scratch.path("out/a")), "mine");
  await backup.restoreTo(scratch.path("out"), { overwrite: true });
  assert.deepEqual(groupsIn(scratch.path("out")), ["abc"]);

  backup.listed[0].path = `r/${"a".repeat(300)}` as never;
  assert.equal((await backup.restoreTo(scratch.path("other"))).failed, 1);
  assert.deepEqual(groupsIn(scratch.path("other")), ["bc"]);
});

Deno.test("a target that cannot link gets copies and says so", async () => {
  using scratch = new Scratch();
  const backup = threeLinks();
  const makeHardLink = () => {
    throw osError("Operation not permitted", 1);
  };
  backup.disk = { ...LOCAL_FILE_SYSTEM, makeHardLink };
  const { files, inexact, said } = await backup.restoreTo(scratch.path("out"));
  assert.deepEqual([files, inexact, groupsIn(scratch.path("out"))], [3, 2, ["a", "b", "c"]]);
  assert.match(said, /"r\/b" and 1 other path, but as a copy.*not permitted/);
  assert.equal(Deno.readTextFileSync(scratch.path("out/c")), "shared");

  backup.disk = undefined;
  await backup.restoreTo(scratch.path("out"), { overwrite: true });
  assert.deepEqual(groupsIn(scratch.path("out")), ["abc"]);
});

Deno.test("names and link targets that are not UTF-8 come back byte for byte", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  const [fe, ff] = ["\u{10FEFE}", "\u{10FEFF}"];
  backup.directory(`r/${fe}`, { mode: 0o2750 });
  backup.file(`r/${fe}/${fe}`, "x", { link: "1", mode: 0o4711, uid: 7, gid: 7 });
  backup.symlink(`r/${fe}/${ff}`, `../${ff}`, { uid: 8, gid: 8 });
  backup.file(`r/${ff}`, "x", { link: "1", mode: 0o4711, uid: 7, gid: 7 });
  assert.equal((await backup.restoreTo(scratch.path("out"))).said, "");
  const again = await backup.restoreTo(scratch.path("out"), { overwrite: true });
  assert.deepEqual([again.unchanged, again.said], [3, ""]);
  const args = [scratch.path("out"), "-mindepth", "1", "-printf", "%P %y %m %Ts [%l]\n"];
  const found = String.fromCharCode(...new Deno.Command("find", { args }).outputSync().stdout);
  const time = Math.floor(MTIME / 1000);
  assert.deepEqual(found.trimEnd().split("\n").sort(), [
    `\xfe d 2750 ${time} []`,
    `\xfe/\xfe f 4711 ${time} []`,
    `\xfe/\xff l 777 ${time} [../\xff]`,
    `\xff f 4711 ${time} []`,
  ]);
});

Deno.test("long chunks with and without holes follow each other in order", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  const content = seededBytes(1, 5 * MiB + 7).fill(0, 1.5 * MiB, 2 * MiB);
  backup.file("r/f", content);
  assert.equal((await backup.restoreTo(scratch.path("out"))).files, 1);
  assert.ok(Buffer.from(content).equals(Deno.readFileSync(scratch.path("out", "f"))));
});
