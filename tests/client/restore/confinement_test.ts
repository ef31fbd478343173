import assert from "node:assert/strict";
import { localPathProblem } from "../../../lib/client/fs/platform.ts";
import { Scratch, seededBytes } from "../../support/scratch.ts";
import { describeTree } from "../../support/trees.ts";
import { ScriptedBackup } from "./scripted_backup.ts";

type Arrange = (backup: ScriptedBackup, scratch: Scratch) => void;

/** Restores into `box/out`, and checks that nothing else in `box` has changed. */
async function restoreInBox(arrange: Arrange, overwrite: boolean) {
  using scratch = new Scratch();
  scratch.write("box/outside/secret", "secret");
  scratch.mkdir("box/out");
  const backup = new ScriptedBackup();
  arrange(backup, scratch);
  const outside = () =>
    Object.entries(describeTree(scratch.path("box"))).filter(([path]) => !/^out\b/.test(path));
  const before = outside();
  const result = await backup.restoreTo(scratch.path("box/out"), { overwrite });
  assert.deepEqual(outside(), before);
  return result;
}

/** Gives the results without and with `overwrite`. */
async function assertConfined(arrange: Arrange) {
  return [await restoreInBox(arrange, false), await restoreInBox(arrange, true)];
}

Deno.test("paths that climb out of the folder, or were never in it, are refused", async () => {
  const [{ files, failed }] = await assertConfined((backup, scratch) => {
    const absolute = scratch.path("box/outside/new");
    backup.file("r/fine", "x");
    for (const path of ["r/../new", "r/..", "r/.", "r/", "r", "rx/new", "r/a\0b", absolute]) {
      backup.file(path, "x");
    }
    backup.file(`r/${absolute}`, "x");
    backup.directory("r/../outside", { mode: 0o777 });
  });
  assert.deepEqual([files, failed], [1, 10]);
});

Deno.test("nothing is written through a symlink that the backup holds", async () => {
  const [{ failed }] = await assertConfined((backup) => {
    backup.symlink("r/link", "../outside");
    backup.file("r/link/secret", "x");
    backup.directory("r/link/new");
    backup.symlink("r/link/other", "x");
  });
  assert.equal(failed, 3);
});

Deno.test("a directory that a symlink has replaced leads nowhere", async () => {
  const [, { said }] = await assertConfined((backup, scratch) => {
    scratch.mkdir("box/out/d");
    // Too long for any system: the restore looks into the directory, which stays empty.
    backup.symlink("r/d/first", "x".repeat(5000));
    backup.symlink("r/d", "../outside");
    backup.symlink("r/d/new", "x");
  });
  assert.match(said, /"r\/d\/new": "d" is not a directory/);
});

Deno.test("links that are already in the target are replaced, not followed", async () => {
  const [careful, forced] = await assertConfined((backup, scratch) => {
    backup.directory("r/d", { mode: 0o777 });
    backup.file("r/f", "x");
    backup.file("r/hard", "secret", { mode: 0o777 });
    backup.file("r/d/secret", "x");
    Deno.symlinkSync("../outside", scratch.path("box/out/d"));
    Deno.symlinkSync("../outside/secret", scratch.path("box/out/f"));
    Deno.linkSync(scratch.path("box/outside/secret"), scratch.path("box/out/hard"));
  });
  assert.deepEqual([careful.files, forced.files], [0, 3]);
});

Deno.test("a link under a file's temporary name is not written through", async () => {
  for (const link of [Deno.symlinkSync, Deno.linkSync]) {
    const [{ files }] = await assertConfined((backup, scratch) => {
      const content = seededBytes(1, 5 * 1024 * 1024);
      backup.file("r/abc", content);
      const start = scratch.write("box/outside/start", content.subarray(0, 1024 * 1024));
      link(start, scratch.path("box/out/.larder-ba7816bf8f01cfea.part"));
    });
    assert.equal(files, 1);
  }
});

Deno.test("names that Windows would read as another place are refused there alone", () => {
  for (const path of ["..\\x", "C:x", "a:stream", "d/aux", "NUL.txt", "a.", ".. /x", "a\nb"]) {
    assert.ok(localPathProblem(path, "windows"), path);
    assert.equal(localPathProblem(path, "linux"), undefined);
  }
  for (const path of ["auxiliary", "a.b/c d", ".profile", "com10"]) {
    assert.equal(localPathProblem(path, "windows"), undefined);
  }
});
