import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { runClient, Running } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { assertSameTree } from "../support/trees.ts";

function start(scratch: Scratch, ...args: string[]): Running {
  return Running.script(scratch, "scripts/start.ts", [...args, "--data", "data", "--port", "0"]);
}

Deno.test("start backs up a folder with no set-up, and Ctrl-C ends it cleanly", async () => {
  using scratch = new Scratch();
  scratch.write("in/notes/a.txt", "hello");
  await using running = start(scratch, "in");
  await running.waitFor(/Listening on http:\/\/127\.0\.0\.1:\d+\n.*\/sign-in/);
  const [, remote] = await running.waitFor(/Backed up "(.+?)": 1 new or changed file/);
  const restored = await runClient(scratch, undefined, ["restore", remote, "out"]);
  assert.equal(restored.code, 0, restored.stderr);
  assertSameTree(scratch.path("out"), scratch.path("in"));
  assert.equal(await running.stop("SIGINT"), 0);
  assert.doesNotMatch(running.stderr, /error|\/api\/v1/);
});

Deno.test("start with a missing folder says so and starts nothing", async () => {
  using scratch = new Scratch();
  const { code, stdout, stderr } = await start(scratch, "absent").finished();
  assert.match(stderr, /^error: The folder ".*absent" does not exist\.\n.+\n$/);
  assert.deepEqual([code, stdout, existsSync(scratch.path("data"))], [1, "", false]);
});
