import assert from "node:assert/strict";
import { createSymlink, LOCAL_FILE_SYSTEM } from "../../../lib/client/fs/file_system.ts";
import {
  isSameLink,
  nameProblem,
  systemPath,
  windowsDestination,
} from "../../../lib/client/fs/platform.ts";
import { originalOf, substituteFor } from "../../../lib/client/restore/target_paths.ts";
import { Scratch } from "../../support/scratch.ts";
import { describeTree } from "../../support/trees.ts";
import { ScriptedBackup } from "./scripted_backup.ts";
import { foldingDisk, osError, windowsDisk } from "./stand_in_disks.ts";

const NOT_FOR_WINDOWS = [
  ...["aux", "AUX.tar.gz", "con .txt", "CONIN$", "com¹", "a:b", "a:%41*.txt", "..\\..\\x", "a\nb"],
  ...["dot.", "space ", "...", "PROGRA~1", "longfi~2.txt", "\u{10FEFF}"],
];

/** Each file's text, under the path that its name in the target stands for. */
function textsByOriginal(directory: string): Record<string, string> {
  const files = Object.entries(describeTree(directory)).filter(([, { kind }]) => kind === "file");
  const texts = Object.fromEntries(files.map(([path]) => [
    path.split("/").map((name) => originalOf(name) ?? name).join("/"),
    Deno.readTextFileSync(`${directory}/${path}`),
  ]));
  assert.equal(Object.keys(texts).length, files.length);
  return texts;
}

/** Restores files that hold their own path, then again, then with `overwrite`. */
async function assertEachKept(backup: ScriptedBackup, paths: string[], renamed: number) {
  using scratch = new Scratch();
  for (const path of paths) backup.file(`r/${path}`, path);
  for (const [run, overwrite] of [true, false, true].entries()) {
    const result = await backup.restoreTo(scratch.path("out"), { overwrite });
    const files = run === 0 ? paths.length : 0;
    assert.partialDeepStrictEqual(result, { files, renamed, failed: 0, kept: 0, inexact: 0 });
    assert.equal(result.said.match(/^Renamed: /gm)?.length ?? 0, renamed);
    assert.deepEqual(
      textsByOriginal(scratch.path("out")),
      Object.fromEntries(paths.map((path) => [path, path])),
    );
  }
}

Deno.test("twins are renamed only where the file system takes them for one", async () => {
  const disks = [
    [foldingDisk((name) => name), 0],
    [foldingDisk((name) => name.toLowerCase()), 4],
    [foldingDisk((name) => name.normalize("NFD")), 1],
    [foldingDisk((name) => name.normalize("NFD").toLowerCase()), 5],
  ] as const;
  for (const [disk, renamed] of disks) {
    const backup = new ScriptedBackup();
    backup.disk = disk;
    backup.directory("r/Test");
    backup.directory("r/test");
    const paths = ["A.txt", "a.TXT", "a.txt", "TEST", "Test/f", "test/f", "a\u030A", "\u00E5"];
    await assertEachKept(backup, paths, renamed);
  }
});

Deno.test("what lies in a twin directory that was not listed does not merge", async () => {
  using scratch = new Scratch();
  const backup = new ScriptedBackup();
  backup.disk = windowsDisk();
  backup.directory("r/D");
  backup.file("r/D/f", "upper");
  backup.file("r/d/f", "lower");
  for (let run = 0; run < 2; run++) {
    assert.equal((await backup.restoreTo(scratch.path("out"), { overwrite: true })).failed, 1);
    assert.deepEqual(textsByOriginal(scratch.path("out")), { "D/f": "upper" });
  }
});

Deno.test("names that Windows cannot hold are renamed there, and can be read back", async () => {
  const backup = new ScriptedBackup();
  backup.disk = windowsDisk();
  backup.directory("r/nul");
  await assertEachKept(backup, [
    ...NOT_FOR_WINDOWS,
    "nul/f",
    "a%3Ab",
    "notes.txt~",
    "a long name~1",
  ], NOT_FOR_WINDOWS.length + 1);
  // The SHA-256 of "abc" begins with these digits.
  assert.equal(substituteFor("abc"), "abc~ba7816bf");
  assert.match(substituteFor("a:b.txt"), /^a%3Ab~[\da-f]{8}\.txt$/);
  assert.equal(originalOf("abc~00000000"), undefined);
  assert.equal(nameProblem("\u{10FEFF}", "darwin"), "its name is not UTF-8");
});

Deno.test("a substitute and a real name of the same spelling never replace each other", async () => {
  const names = ["a:b", substituteFor("a:b")];
  for (const [order, restored] of [[names, 2], [names.toReversed(), 1]] as const) {
    using scratch = new Scratch();
    const backup = new ScriptedBackup();
    backup.disk = windowsDisk();
    for (const name of order) backup.file(`r/${name}`, name);
    await backup.restoreTo(scratch.path("out"));
    const { files, unchanged, failed } = await backup.restoreTo(scratch.path("out"), {
      overwrite: true,
    });
    assert.deepEqual([files, unchanged, failed], [0, restored, 2 - restored]);
  }
});

Deno.test("on Windows a rename that meets a sharing violation is tried again, and modes are not set", async () => {
  for (const [os, files] of [["windows", 1], ["linux", 0]] as const) {
    using scratch = new Scratch();
    const backup = new ScriptedBackup();
    const errors = [osError("In use", 32), osError("Access is denied", 5)];
    const rename = (from: string, to: string) => {
      if (errors.length > 0) throw errors.shift();
      LOCAL_FILE_SYSTEM.rename(from, to);
    };
    backup.disk = { ...LOCAL_FILE_SYSTEM, os, rename, renameIfFree: () => false };
    backup.file("r/f", "x", { mode: 0o4755 });
    assert.equal((await backup.restoreTo(scratch.path("out"))).files, files);
    const modes = Object.values(describeTree(scratch.path("out"))).map(({ mode }) => mode);
    assert.deepEqual(modes, files ? [0o600] : []);
  }
});

Deno.test("Windows links get their type, and without the privilege a directory gets a junction", () => {
  const make = (target: string, isAllowed: boolean) => {
    let made: unknown[] = [];
    const remark = createSymlink(
      {
        ...windowsDisk(),
        leadsToDirectory: (path) => path === "D:\\out\\lib",
        makeSymlink: (to, _, type) => {
          if (!isAllowed && type !== "junction") throw osError("A privilege is not held", 1314);
          made = [to, type];
        },
      },
      target,
      "D:\\out/bin/link",
    );
    return [...made, remark !== undefined];
  };
  assert.deepEqual(make("../lib", true), ["..\\lib", "dir", false]);
  assert.deepEqual(make("../file", true), ["..\\file", "file", false]);
  assert.deepEqual(make("../lib", false), ["D:\\out\\lib", "junction", true]);
  assert.throws(() => make("../file", false), /Developer Mode/);
  assert.ok(isSameLink("D:\\out/bin/link", "\\\\?\\D:\\out\\lib", "../lib", "windows"));
  assert.ok(!isSameLink("/out/link", "a\\b", "a/b", "linux"));
  for (const far of ["//host/share/x", "\\\\?\\UNC\\host\\share", "\\??\\UNC\\host\\share"]) {
    assert.equal(windowsDestination("D:\\out\\link", far), undefined);
  }
});

Deno.test("Windows paths keep their drive or share, and may be long", () => {
  assert.equal(systemPath("C:\\/a/b", "windows"), "\\\\?\\C:\\a\\b");
  assert.equal(systemPath("\\\\nas\\share\\x/a", "windows"), "\\\\?\\UNC\\nas\\share\\x\\a");
  assert.equal(systemPath("/a\\b", "linux"), "/a\\b");
});
