/** The programs with nobody at a terminal, and nowhere to write. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { PROJECT, runClient, Running, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, until } from "../support/scratch.ts";

const deno = (script) => `"${Deno.execPath()}" run -A "${join(PROJECT, script)}"`;
const CLOSED_PIPE = "mkfifo pipe; (exec < pipe) & exec 3> pipe; wait; rm pipe;";

function untilStored(server, path) {
  return until(async () => {
    const response = await server.fetch(`/download/${path}`);
    await response.body.cancel();
    return response.ok;
  }, path);
}

function shell(scratch, line, server) {
  const env = { LARDER_SERVER: server?.url, LARDER_TOKEN: server?.token };
  return new Running(scratch, "sh", ["-c", line], { env });
}

Deno.test("with their output off the terminal, both programs outlive a hangup", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  scratch.mkdir("docs");
  await using client = spawnClient(scratch, server, [
    "sync",
    "docs",
    "--as",
    "d",
    "--settle",
    "0s",
  ]);
  await client.waitFor(/Watching/);
  for (const { pid } of [server, client]) Deno.kill(pid, "SIGHUP");
  scratch.write("docs/a", "a");
  await untilStored(server, "d/a");
  assert.deepEqual([await client.stop(), await server.stop()], [0, 0]);
});

for (
  const [name, before, redirect] of [["closed", CLOSED_PIPE, ">&3"], ["full", "", "> /dev/full"]]
) {
  Deno.test(`both programs go on when their output is ${name}`, async () => {
    using scratch = new Scratch();
    const start = (command) => shell(scratch, `${before} exec ${command} ${redirect} 2>&1`);
    const larder = (...args) => runClient(scratch, undefined, args);
    await using server = start(`${deno("server.ts")} --port 0`);
    await until(async () => (await larder("status")).code === 0, "the server");
    scratch.mkdir("docs");
    await using client = start(`${deno("client.ts")} sync docs --as d --settle 0s`);
    for (const file of ["a", "b"]) {
      scratch.write(`docs/${file}`, file);
      await until(async () => (await larder("ls", `d/${file}`)).code === 0, file);
    }
    assert.deepEqual([await client.stop(), await server.stop()], [0, 0]);
  });
}

Deno.test("a command's status is true even if its output is lost", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  scratch.write("docs/a", "a");
  await runClient(scratch, server, ["sync", "docs", "--as", "d", "--once"]);
  scratch.write("docs/a", "changed");
  const status = async (command, redirect) =>
    (await shell(scratch, `${CLOSED_PIPE} ${deno("client.ts")} ${command} ${redirect}`, server)
      .finished()).code;
  assert.equal(await status("ls -r", ">&3"), 0);
  assert.equal(await status("diff docs --as d", ">&3"), 1);
  assert.equal(await status("restore d docs", ">&3"), 3);
  assert.equal(await status("ls -r", "> /dev/full"), 1);
});
