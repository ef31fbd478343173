import assert from "node:assert/strict";
import { runClient, Running, runServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";

const AWKWARD = "a \"b\" 'c' \\d %h ;\tテスト";

Deno.test("systemd accepts both units, and reads an awkward path as it is", async () => {
  using scratch = new Scratch();
  scratch.mkdir(AWKWARD);
  const printed = {
    server: await runServer(scratch, ["service", "--data", AWKWARD]),
    client: await runClient(scratch, undefined, ["service", AWKWARD]),
  };
  for (const [name, { stdout }] of Object.entries(printed)) {
    const unit = scratch.write(`${name}.service`, stdout);
    const verify = (env) =>
      new Running(scratch, "systemd-analyze", ["verify", unit], { env }).finished();
    assert.deepEqual(await verify({}), { code: 0, stdout: "", stderr: "" });
    // At this level it prints the command as it has understood it, quoted for a shell.
    const [, line] = /Command Line: (.*)/.exec(
      (await verify({ SYSTEMD_LOG_LEVEL: "debug" })).stdout,
    );
    const understood = `${scratch.path()}/a \\"b\\" 'c' \\\\d %h ;\\tテスト"`;
    assert.ok(line.includes(understood), line);
  }
});
