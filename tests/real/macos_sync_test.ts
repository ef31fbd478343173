import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { PROJECT, Running } from "../support/running.ts";
import { Scratch } from "../support/scratch.ts";

/** Writes a file durably while strace fails the runtime's sync, as SMB and exFAT do on a Mac. */
async function syncFailingWith(scratch, errno) {
  const script = scratch.write(
    "write.ts",
    `import { realDisk, writeDurably } from "${PROJECT}/lib/system/disk.ts";
    await writeDurably(realDisk("."), "file", (file) => file.write(new Uint8Array(1), 0));`,
  );
  const strace = [
    "-fy",
    "-o",
    "calls",
    "-e",
    "trace=fsync,fdatasync",
    "-e",
    `inject=fdatasync:error=${errno}`,
  ];
  const deno = [
    Deno.execPath(),
    "run",
    "-A",
    "--preload",
    join(PROJECT, "tests/support/as_macos.ts"),
  ];
  const { code } = await new Running(scratch, "strace", [...strace, ...deno, script]).finished();
  const calls = readFileSync(scratch.path("calls"), "utf8");
  return { code, fellBack: / fsync\(\d+<.*file\.tmp>/.test(calls) };
}

Deno.test("on a Mac, a sync that the file system lacks gives way to fsync, and a failed one does not", async () => {
  using scratch = new Scratch();
  for (const errno of ["EOPNOTSUPP", "ENOTTY", "EINVAL"]) {
    assert.deepEqual(await syncFailingWith(scratch, errno), { code: 0, fellBack: true }, errno);
  }
  for (const errno of ["EIO", "ENOSPC"]) {
    assert.deepEqual(await syncFailingWith(scratch, errno), { code: 1, fellBack: false }, errno);
  }
});
