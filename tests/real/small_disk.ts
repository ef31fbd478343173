/** Gives a test a small disk to fill, in a mount namespace of its own. */
import assert from "node:assert/strict";
import { PROJECT, Running } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { LONG_PATIENCE_MS } from "./outside.ts";

const MOUNT_AND_RUN = 'mount -t tmpfs -o size=32m tmpfs "$SMALL_DISK" && exec "$@"';

/** Runs the file, which must hold one test with steps, again where that disk is mounted. */
export async function onSmallDisk(
  file: string,
  steps: (scratch: Scratch, disk: string) => Promise<void>,
): Promise<void> {
  using scratch = new Scratch();
  const disk = Deno.env.get("SMALL_DISK");
  if (disk) return await steps(scratch, disk);
  const test = [Deno.execPath(), "test", "-A", "--no-check", file];
  const args = ["--map-root-user", "--mount", "sh", "-c", MOUNT_AND_RUN, "sh", ...test];
  const env = { SMALL_DISK: scratch.mkdir("disk") };
  const options = { env, cwd: PROJECT, timeoutMs: LONG_PATIENCE_MS };
  const { code, stdout, stderr } = await new Running(scratch, "unshare", args, options).finished();
  assert.equal(code, 0, stdout + stderr);
  assert.match(stdout, /1 passed \(\d+ steps\)/);
}

/** Does what another program might: takes every byte that is left. */
export function fill(path: string): void {
  using file = Deno.openSync(path, { create: true, append: true });
  const piece = new Uint8Array(4096);
  assert.throws(() => {
    while (true) file.writeSync(piece);
  }, { code: "ENOSPC" });
}
