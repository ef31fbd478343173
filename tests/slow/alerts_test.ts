import assert from "node:assert/strict";
import { pause } from "../../lib/core/scheduling.ts";
import { runClient, Running, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { assertSameTree } from "../support/trees.ts";

function webhook() {
  const posts = [];
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    posts.push(await request.json());
    return new Response("ok");
  });
  const args = ["--alert-url", `http://127.0.0.1:${server.addr.port}/hook`];
  return { posts, args, [Symbol.asyncDispose]: () => server.shutdown() };
}

Deno.test("noise over 400 files gives one alert, whose command outlives the harshest prune", async () => {
  using scratch = new Scratch();
  await using hook = webhook();
  await using server = await startServer(scratch, { args: hook.args });
  async function larder(...args) {
    const { code, stdout, stderr } = await runClient(scratch, server, args);
    assert.equal(code, 0, stderr);
    return stdout;
  }
  const name = "Ann's $HOME docs";
  const sync = () => larder("sync", "docs", "--once", "--as", `pc/${name}`);
  for (let i = 0; i < 400; i++) scratch.write(`docs/${i % 7}/${i}.txt`, `Letter ${i}`);
  await sync();
  Deno.renameSync(scratch.path("docs"), scratch.path("good"));
  for (let i = 0; i < 400; i++) scratch.write(`docs/${i % 7}/${i}.txt`, seededBytes(i, 200));
  await sync();
  const alert = await until(() => hook.posts[0], "the alert");
  assert.equal(alert.type, "mass-change");
  assert.ok(alert.text.includes(alert.command));

  await larder("prune", "--keep", "all=0");
  await server.restart();
  assert.ok((await larder("status")).includes(alert.command));
  // A real shell splits the command into its words.
  const script = `larder() { printf '%s\\n' "$@"; }; ${alert.command}`;
  const { stdout } = await new Running(scratch, "sh", ["-c", script]).finished();
  await larder(...stdout.trimEnd().split("\n"));
  assertSameTree(scratch.path(`${name}-recovered`), scratch.path("good"));
  await larder("dismiss", alert.id);
  assert.deepEqual(JSON.parse(await larder("status", "--json")).alerts, []);
  assert.equal(hook.posts.length, 1);
});

Deno.test("a watching client reports in as often as the server needs, until it stops", async () => {
  using scratch = new Scratch();
  await using hook = webhook();
  await using server = await startServer(scratch, { args: [...hook.args, "--silent-after", "3s"] });
  scratch.write("docs/a.txt", "a");
  await using client = spawnClient(scratch, server, ["sync", "docs", "--settle", "0s"]);
  await client.waitFor(/Watching/);
  await pause(3500);
  assert.deepEqual(hook.posts, []);
  await client.stop();
  assert.equal((await until(() => hook.posts[0], "the alert")).type, "silent");
});
