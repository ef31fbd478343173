/** Runs itself again in a mount namespace of its own, where disks can come and go. */
import assert from "node:assert/strict";
import { listing } from "../client/backup/backed_up.ts";
import { PROJECT, runClient, Running, startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { LONG_PATIENCE_MS, run } from "./outside.ts";

const TMPFS = "mount -t tmpfs tmpfs";

/** Shell commands, run in an empty directory. The folder is `f`, and holds a file named `precious`. */
const LOSSES = [
  [
    "with a stray file underneath",
    `mkdir -p f/m; touch f/m/stray; ${TMPFS} f/m; touch f/m/precious`,
    "umount f/m",
    3,
  ],
  [
    "with its parent",
    `mkdir -p f/p/m; touch f/other; ${TMPFS} f/p/m; touch f/p/m/precious`,
    "umount f/p/m; rm -r f/p",
    3,
  ],
  ["that is the folder", `mkdir f; touch f/stray; ${TMPFS} f; touch f/precious`, "umount f", 1],
  [
    "above the folder",
    `mkdir -p m/f; touch m/f/stray; ${TMPFS} m; mkdir m/f; ln -s m/f f; touch f/precious`,
    "umount m",
    1,
  ],
  [
    "bound from the same disk",
    "mkdir -p 'f/m m' real; touch real/precious; mount --bind real 'f/m m'",
    "umount 'f/m m'",
    3,
  ],
] as const;

Deno.test("file systems that come and go", async (t) => {
  using scratch = new Scratch();
  if (Deno.env.get("MAY_MOUNT")) return await mountAndLose(t, scratch);
  const test = [Deno.execPath(), "test", "-A", "--no-check", import.meta.filename!];
  const options = { env: { MAY_MOUNT: "1" }, cwd: PROJECT, timeoutMs: LONG_PATIENCE_MS };
  const args = ["--map-root-user", "--mount", ...test];
  const { code, stdout, stderr } = await new Running(scratch, "unshare", args, options).finished();
  assert.equal(code, 0, stdout + stderr);
  assert.match(stdout, /1 passed \(6 steps\)/);
});

async function mountAndLose(t: Deno.TestContext, scratch: Scratch): Promise<void> {
  await using server = await startServer(scratch);
  const shell = (name: string, script: string) =>
    run(scratch, "sh", "-ec", `cd "$0"; ${script}`, scratch.mkdir(name));
  const sync = (name: string, ...flags: string[]) =>
    runClient(scratch, server, ["sync", scratch.path(name, "f"), "--once", "--as", name, ...flags]);

  for (const [index, [what, mount, lose, status]] of LOSSES.entries()) {
    await t.step(`a mount lost ${what} records no deletion unless allowed`, async () => {
      const name = `loss${index}`;
      const isKept = async () =>
        [...(await listing(server, name)).keys()].some((path) => path.endsWith("precious"));
      await shell(name, mount);
      assert.equal((await sync(name)).code, 0);
      await shell(name, lose);
      for (const flags of [["--dry-run"], [], []]) {
        const { code, stderr } = await sync(name, ...flags);
        assert.equal(code, status, stderr);
        assert.match(stderr, /mounted.*--allow-empty/s);
      }
      const withoutState = await sync(name, "--state", `${name}-new-state`);
      assert.equal(withoutState.code, status, withoutState.stderr);
      assert.equal(await isKept(), true);
      assert.equal((await sync(name, "--allow-empty")).code, 0);
      assert.equal(await isKept(), false);
      assert.equal((await sync(name)).code, 0);
    });
  }

  await t.step("equal inodes on two file systems are not taken for one file", async () => {
    const inodes = await shell(
      "links",
      `for m in f/x f/y; do mkdir -p $m; ${TMPFS} $m; touch $m/a; ln $m/a $m/b; stat -c %i $m/a; done`,
    );
    await sync("links");
    await shell("links", "umount f/x f/y");
    assert.match(inodes, /^(\d+)\n\1\n$/);
    const entries = await listing(server, "links");
    const [xa, xb, ya, yb] = ["x/a", "x/b", "y/a", "y/b"].map((path) => entries.get(path)!.link);
    assert.deepEqual([xa === xb, ya === yb, xa === ya], [true, true, false]);
  });
}
