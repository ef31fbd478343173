import assert from "node:assert/strict";
import { join } from "node:path";
import { PROGRAMS, RUNTIME_FLAGS } from "../../scripts/compile/programs.ts";
import { PROJECT, Running } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";

Deno.test("the smoke test passes with the very flags that all ten executables are given", async () => {
  using scratch = new Scratch();
  const [server, client] = PROGRAMS.map(({ script }) =>
    JSON.stringify([Deno.execPath(), "run", ...RUNTIME_FLAGS, join(PROJECT, script)])
  );
  const smoke = (...args) =>
    Running.script(scratch, "scripts/smoke.ts", args, { timeoutMs: 300_000 }).finished();
  const { code, stdout, stderr } = await smoke(server, client);
  assert.deepEqual([code, stdout], [0, "The smoke test passed.\n"], stderr);
  assert.equal((await smoke(server, server)).code, 1);
});
