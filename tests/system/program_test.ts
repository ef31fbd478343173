import assert from "node:assert/strict";
import { join } from "node:path";
import { PROJECT, Running, type RunOptions } from "../support/running.ts";
import { Scratch } from "../support/scratch.ts";

function sample(scratch: Scratch, args: string[], options?: RunOptions): Running {
  return Running.script(scratch, "tests/system/sample_program.ts", args, options);
}

Deno.test("an error is its cause and the next step, one line each, with status 1", async () => {
  using scratch = new Scratch();
  assert.deepEqual(await sample(scratch, ["refuse"]).finished(), {
    code: 1,
    stdout: "",
    stderr: "error: No a\\nb here.\nLook elsewhere.\n",
  });
});

Deno.test("an unforeseen error shows no stack trace", async () => {
  using scratch = new Scratch();
  const { code, stderr } = await sample(scratch, ["crash"]).finished();
  assert.equal(code, 1);
  assert.match(stderr, /^error: Unforeseen\n.*LARDER_DEBUG.*\n$/);
});

Deno.test("a bad value is wrong usage, and the flag is named", async () => {
  using scratch = new Scratch();
  const { code, stderr } = await sample(scratch, ["--size", "big", "crash"]).finished();
  assert.equal(code, 2);
  assert.match(stderr, /--size.*big.*such as 500K/);
});

Deno.test("a relative path starts where the user stood, under `deno task` too", async () => {
  using scratch = new Scratch();
  const env = { INIT_CWD: scratch.path("stood") };
  const from = async (cwd: string) =>
    (await sample(scratch, ["path", "a"], { env, cwd }).finished()).stdout.trim();
  assert.equal(await from(PROJECT), join(env.INIT_CWD, "a"));
  assert.equal(await from(scratch.path()), scratch.path("a"));
});

Deno.test("running servers are found oldest first, and stopped or killed ones are not", async () => {
  using scratch = new Scratch();
  const found = async () => (await sample(scratch, ["servers"]).finished()).stdout.trim();
  await using older = sample(scratch, ["announce", "2", "older"]);
  await older.waitFor(/ready/);
  await using newer = sample(scratch, ["announce", "1", "newer"]);
  await newer.waitFor(/ready/);
  assert.equal(await found(), "older,newer");
  assert.equal(await older.stop("SIGTERM"), 0);
  await newer.stop("SIGKILL");
  assert.equal(await found(), "");
});
