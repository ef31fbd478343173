import assert from "node:assert/strict";
import {
  folderName,
  isBusy,
  nativePath,
  ordinaryPath,
  pathBelow,
  withSlashes,
} from "../../../lib/client/fs/platform.ts";
import { kindOf, NO_STAMP, toStat, trustedStamp } from "../../../lib/client/fs/stat.ts";

const r = String.raw;

Deno.test("Windows paths take the form that has no length limit and no reserved names", () => {
  assert.equal(nativePath(r`C:\Users\a`, "d/aux.", "windows"), r`\\?\C:\Users\a\d\aux.`);
  assert.equal(nativePath("D:\\", "a/b", "windows"), r`\\?\D:\a\b`);
  assert.equal(nativePath("D:\\", "", "windows"), "\\\\?\\D:\\");
  assert.equal(nativePath("\\\\nas\\share\\", "a", "windows"), r`\\?\UNC\nas\share\a`);
  assert.equal(nativePath(r`\\?\C:\x`, "a", "windows"), r`\\?\C:\x\a`);
  assert.equal(nativePath("/", r`a\b`, "linux"), r`/a\b`);
});

Deno.test("a drive or a share has a default name, and typed backslashes part names", () => {
  assert.equal(folderName("d:\\", "windows"), "D");
  assert.equal(folderName("\\\\nas\\share\\", "windows"), "share");
  assert.equal(folderName(r`C:\Users\a\Documents`, "windows"), "Documents");
  assert.equal(withSlashes(r`pc\docs`, "windows"), "pc/docs");
  assert.equal(withSlashes(r`pc\docs`, "linux"), r`pc\docs`);
});

Deno.test("an event's path is taken relative to the folder, unless it lies outside", () => {
  assert.equal(pathBelow(r`C:\Docs`, r`\\?\c:\docs\a\B`, "windows"), "a/B");
  assert.equal(pathBelow(r`C:\Docs`, r`D:\Docs\a`, "windows"), undefined);
  assert.equal(pathBelow("/a", "/ab", "darwin"), undefined);
});

Deno.test("a junction is a link, with a target as people write it", () => {
  assert.equal(kindOf({ isFile: false, isDirectory: true, isSymlink: true }), "symlink");
  assert.equal(ordinaryPath(r`\??\C:\Users`, "windows"), r`C:\Users`);
  assert.equal(ordinaryPath(r`\\?\UNC\nas\share`, "windows"), r`\\nas\share`);
  assert.equal(ordinaryPath(r`\\?\Volume{1}\a`, "windows"), r`\\?\Volume{1}\a`);
  assert.equal(ordinaryPath(r`\\?\C:\Users`, "linux"), r`\\?\C:\Users`);
});

Deno.test("a sharing violation is told from a lasting failure", () => {
  const violation = new Error("The process cannot access the file. (os error 32)");
  assert.equal(isBusy(violation, "windows"), true);
  assert.equal(isBusy(violation, "linux"), false);
  assert.equal(isBusy(new Error("Access is denied. (os error 5)"), "windows"), false);
  for (const code of ["EBUSY", "EAGAIN"]) assert.equal(isBusy({ code }, "linux"), true);
});

Deno.test("a Windows file has no mode or owner, and may lack a ctime and an inode", () => {
  const info = { size: 1, dev: 7, ino: 2 ** 60, nlink: 1, mode: 0o100666, uid: 0, gid: 0 };
  const stat = toStat("file", info, 10_000, Date.UTC(1601, 0), "windows");
  assert.deepEqual([stat.mode, stat.uid, stat.gid], [undefined, undefined, undefined]);
  assert.deepEqual([stat.ctime, stat.inode], [10_000, 0]);
  assert.equal(trustedStamp(stat, 11_900), NO_STAMP);
  assert.notEqual(trustedStamp(stat, 12_100), NO_STAMP);
});
