import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { openWithRuntime, quickOpen } from "../../../lib/client/fs/open_file.ts";
import { kindOf, quickStat, toStat } from "../../../lib/client/fs/stat.ts";
import { Scratch } from "../../support/scratch.ts";

const ignore = Deno.build.os !== "linux";

function shell(scratch: Scratch, script: string): void {
  execFileSync("sh", ["-ec", script], { cwd: scratch.path() });
}

function runtimeStat(path: string) {
  const info = Deno.lstatSync(path);
  return toStat(kindOf(info), info, info.mtime?.getTime(), info.ctime?.getTime(), "linux");
}

const withoutNanos = (stat) => ({ ...stat, nanos: undefined, ctimeNanos: undefined });

Deno.test("libc and the runtime say the same of every sort of path", { ignore }, () => {
  using scratch = new Scratch();
  shell(
    scratch,
    `mkdir directory; mkfifo fifo; ln -s nowhere link; echo hi > テスト; ln テスト twin
    truncate -s 5G huge; touch set-id; chmod 6751 set-id
    touch -d @0 zero; touch -d @1600000000.999999999 late; touch -d @9000000000.0015 future
    touch -d @-1000 old; touch -d @-1000.25 older; touch -d @-1000.2505 oldest`,
  );
  const paths = [...Deno.readDirSync(scratch.path())].map(({ name }) => scratch.path(name));
  for (const path of [...paths, "/", "/dev/null", "/proc/version"]) {
    assert.deepEqual(withoutNanos(quickStat(path)), runtimeStat(path), path);
  }
  assert.equal(quickStat(scratch.path("late"))!.mtime, 1_600_000_000_999);
  assert.equal(quickStat(scratch.path("late"))!.nanos, 999_999_999);
  assert.equal(quickStat(scratch.path("huge"))!.size, 5 * 2 ** 30);
});

Deno.test("libc leaves to the runtime what it cannot do", { ignore }, () => {
  using scratch = new Scratch();
  shell(scratch, "mkdir directory; mkfifo fifo; touch file; ln -s file link; ln -s . here");
  const tooLong = scratch.path("file").padStart(4096, "/");
  const unusable = [scratch.path("gone"), `${scratch.path("file")}\0more`, tooLong, `${tooLong}s`];
  for (const path of unusable) assert.equal(quickStat(path), undefined);
  assert.equal(quickStat(tooLong.slice(1))!.kind, "file");

  const descriptors = () =>
    [...Deno.readDirSync("/proc/self/fd")].filter(({ name }) => {
      try {
        return Deno.readLinkSync(`/proc/self/fd/${name}`).startsWith(scratch.path());
      } catch {
        return false;
      }
    });
  for (
    const path of [
      ...unusable,
      ...["directory", "fifo", "link", "here/file"].map((n) => scratch.path(n)),
    ]
  ) {
    assert.equal(quickOpen(path), undefined, path);
  }
  assert.deepEqual(descriptors(), []);
});

const OPENERS = {
  libc: quickOpen,
  "the runtime": (path) =>
    openWithRuntime(path, runtimeStat(path), () => runtimeStat(path), "linux"),
};
for (const [name, open] of Object.entries(OPENERS)) {
  Deno.test(`a file opened by ${name} is read at any offset, and shows changes`, { ignore }, () => {
    using scratch = new Scratch();
    shell(scratch, "truncate -s 5G file; printf end >> file; touch -d @-1000.2505 file");
    const file = open(scratch.path("file"))!;
    try {
      assert.deepEqual(withoutNanos(file.before), runtimeStat(scratch.path("file")));
      assert.deepEqual(file.stat(), file.before);
      const into = new Uint8Array(8);
      assert.equal(file.read(into.subarray(2), 5 * 2 ** 30), 3);
      assert.equal(new TextDecoder().decode(into), "\0\0end\0\0\0");
      assert.equal(file.read(into, 5 * 2 ** 30 + 3), 0);

      shell(scratch, "printf more >> file; mv file moved; touch file");
      assert.equal(file.stat()!.size, 5 * 2 ** 30 + 7);
    } finally {
      file.close();
    }
  });
}
