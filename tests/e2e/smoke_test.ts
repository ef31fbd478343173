import assert from "node:assert/strict";
import { join } from "node:path";
import { PROGRAMS } from "../../scripts/compile/programs.ts";
import { PROJECT, Running } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";

/** A command that runs a program's source with just the permissions that its executable has. */
function commandFor(scratch, { name, script, permissions }) {
  const target = { windows: "windows-x64", darwin: "macos-x64" }[Deno.build.os] ?? "linux-x64";
  const words = [
    Deno.execPath(),
    "run",
    "--no-prompt",
    ...permissions(target),
    join(PROJECT, script),
  ];
  const line = words.map((word) => `"${word}"`).join(" ");
  if (Deno.build.os === "windows") return scratch.write(`${name}.cmd`, `@${line} %*\r\n`);
  const path = scratch.write(name, `#!/bin/sh\nexec ${line} "$@"\n`);
  Deno.chmodSync(path, 0o755);
  return path;
}

Deno.test("the smoke test passes with only the permissions that the executables get", async () => {
  using scratch = new Scratch();
  const [server, client] = PROGRAMS.map((program) => commandFor(scratch, program));
  const smoke = (...args) => Running.script(scratch, "scripts/smoke.ts", args).finished();
  const { code, stdout, stderr } = await smoke(server, client);
  assert.deepEqual([code, stdout], [0, "The smoke test passed.\n"], stderr);
  assert.equal((await smoke(server, server)).code, 1);
});
