import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { LOCAL_FILE_SYSTEM } from "../../../lib/client/fs/file_system.ts";
import * as raw from "../../../lib/client/fs/raw_paths.ts";
import { kindOf } from "../../../lib/client/fs/stat.ts";
import { runClient, startServer } from "../../support/processes.ts";
import { Scratch } from "../../support/scratch.ts";

const [FE, FF] = ["\u{10FEFE}", "\u{10FEFF}"];
const ignore = Deno.build.os !== "linux";

const namesIn = async (path) => [...(await raw.listDirectory(path)).keys()].sort();

function shell(scratch: Scratch, script: string): string {
  return execFileSync("sh", ["-c", script], { cwd: scratch.path(), encoding: "latin1" });
}

Deno.test("names and targets that are not UTF-8 are read as they are", { ignore }, async () => {
  using scratch = new Scratch();
  shell(scratch, String.raw`d=$(printf '\376'); mkdir $d; echo hi > $d/$d; ln -s $d link`);
  scratch.write("\uFFFD", "");
  scratch.write(FE, "real");
  const real = "\u{10FEF4}\u{10FE8F}\u{10FEBB}\u{10FEBE}";
  assert.deepEqual(await namesIn(scratch.path()), ["link", real, FE, "\uFFFD"]);
  assert.deepEqual(await namesIn(scratch.path(FE)), [FE]);
  assert.equal(raw.readLink(scratch.path("link")), FE);
  assert.equal(raw.lstat(scratch.path(real)).size, 4);
  using file = raw.usablePath(scratch.path(FE, FE));
  assert.equal(Deno.readTextFileSync(file.path), "hi\n");
  assert.throws(() => raw.lstat(scratch.path(FF)), { code: "ENOENT" });
  assert.throws(() => LOCAL_FILE_SYSTEM.makeDirectory(scratch.path(FE)), { code: "EEXIST" });
});

Deno.test("names and targets that are not UTF-8 are written as they are", { ignore }, () => {
  using scratch = new Scratch();
  LOCAL_FILE_SYSTEM.makeDirectory(scratch.path(FE));
  LOCAL_FILE_SYSTEM.rename(scratch.write("new", "x"), scratch.path(FE, "a"));
  LOCAL_FILE_SYSTEM.makeHardLink(scratch.path(FE, "a"), scratch.path(FE, FF));
  LOCAL_FILE_SYSTEM.remove(scratch.path(FE, "a"));
  LOCAL_FILE_SYSTEM.makeSymlink(FE, scratch.path(FF));
  assert.equal(raw.lstat(scratch.path(FF)).isSymlink, true);
  assert.equal(
    shell(scratch, String.raw`find . -mindepth 1 -printf '%y %P %l\n' | LC_ALL=C sort`),
    "d \xFE \nf \xFE/\xFF \nl \xFF \xFE\n",
  );
});

Deno.test("a reparse point is a link only if it has a target", () => {
  using scratch = new Scratch();
  const [cloudFile, cloudFolder] = [scratch.write("file", ""), scratch.mkdir("folder")];
  Deno.symlinkSync("folder", scratch.path("junction"));
  // What the runtime reports on Windows: the kind that the path opens as, and `isSymlink` too.
  const { lstatSync } = Deno;
  Deno.lstatSync = (path) => ({ ...Deno.statSync(path), isSymlink: true });
  try {
    const kinds = [cloudFile, cloudFolder, scratch.path("junction")].map((path) =>
      kindOf(raw.lstat(path))
    );
    assert.deepEqual(kinds, ["file", "directory", "symlink"]);
  } finally {
    Deno.lstatSync = lstatSync;
  }
});

Deno.test("with an old C library, a name that is not UTF-8 is backed up and restored", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const name = `a${FF}`;
  LOCAL_FILE_SYSTEM.rename(scratch.write("docs/plain", "raw"), scratch.path("docs", name));
  const options = { preload: "tests/support/with_old_libc.ts" };
  for (const args of [["sync", "docs", "--as", "docs", "--once"], ["restore", "docs", "out"]]) {
    const { code, stderr } = await runClient(scratch, server, args, options);
    assert.equal(code, 0, stderr);
  }
  assert.deepEqual(await namesIn(scratch.path("out")), [name]);
});
