import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { MiB } from "../../lib/core/limits.ts";
import { jsonLines, runClient, Running, spawnClient, startServer } from "../support/processes.ts";
import { Relay } from "../support/relay.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";

const isWindows = Deno.build.os === "windows";

Deno.test("put stores one file", async ({ step }) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const put = async (args: string[], stdin?: Uint8Array<ArrayBuffer>) => {
    const run = await runClient(scratch, server, ["put", "--json", ...args], { stdin });
    assert.equal(run.code, 0, run.stderr);
    return jsonLines(run.stdout)[0];
  };
  const assertStored = async (path: string, bytes: Uint8Array) =>
    assert.ok(Buffer.from(await (await server.fetch(`/download/${path}`)).bytes()).equals(bytes));
  const assertAbsent = async (path: string) => {
    const response = await server.fetch(`/download/${path}`);
    await response.body?.cancel();
    assert.equal(response.status, 404);
  };
  const content = seededBytes("put", 12 * MiB);

  await step("under its own name, with its mode and time", async () => {
    const file = scratch.write("in/big", content);
    Deno.chmodSync(file, 0o640);
    Deno.utimeSync(file, 1e9, 1e9);
    assert.equal((await put([file])).sentBytes, content.length);
    await assertStored("big", content);
    const { self } = await (await server.fetch("/api/v1/entries?path=big")).json();
    assert.equal(self.mtime, "2001-09-09T01:46:40.000Z");
    assert.equal(self.mode, isWindows ? undefined : 0o640);
  });

  await step("inside a directory, sending only what the server lacks", async () => {
    const { path, sentBytes } = await put(["in/big", "images/", "--connections", "1"]);
    assert.deepEqual([path, sentBytes], ["images/big", 0]);
    assert.equal((await put([scratch.write("empty", ""), "images"])).path, "images/empty");
  });

  await step("from standard input, across a cut", async () => {
    const stdin = seededBytes("piped", 24 * MiB);
    await using relay = await Relay.before(server);
    await using client = spawnClient(scratch, relay, ["put", "-", "db.sql"], { stdin });
    await until(() => relay.sent > MiB, "the first bytes");
    relay.cut();
    assert.equal((await client.finished()).code, 0, client.stderr);
    await assertStored("db.sql", stdin);
  });

  await step("or nothing, if it is stopped while it waits for a pipe", async () => {
    if (isWindows) return;
    await new Running(scratch, "mkfifo", ["pipe"]).finished();
    await using client = spawnClient(scratch, server, ["put", "pipe"]);
    const pipe = await Deno.open(scratch.path("pipe"), { write: true });
    await pipe.write(content.subarray(0, MiB));
    client.signal("SIGINT");
    pipe.close();
    assert.equal((await client.finished()).code, 1);
    assert.match(client.stderr, /same command to resume/);
    await assertAbsent("pipe");
  });

  await step("as one state, if it is overwritten while it is read", async () => {
    const file = scratch.write("changing", seededBytes("old", 32 * MiB));
    const changed = seededBytes("new", 32 * MiB);
    await using relay = await Relay.before(server);
    await using client = spawnClient(scratch, relay, ["put", file, "--connections", "1"]);
    await until(() => relay.sent > MiB, "the first bytes");
    Deno.writeFileSync(file, changed);
    assert.equal((await client.finished()).code, 0, client.stderr);
    assert.match(client.stderr, /changed while it was read/);
    await assertStored("changing", changed);
  });

  await step("and names what it cannot take", async () => {
    const cases: [string[], number, RegExp][] = [
      [["-"], 2, /needs a file name/],
      [["-", "images"], 2, /needs a file name/],
      [["in"], 1, /is a directory/],
      [["absent"], 1, /Cannot read .*absent/],
      [[scratch.write("other/images", "x")], 1, /is a directory on the server/],
      [["empty", "--connections", "0"], 2, /from 1 to 32/],
    ];
    await Promise.all(cases.map(async ([args, status, message]) => {
      const { code, stderr } = await runClient(scratch, server, ["put", ...args]);
      assert.match(stderr, message);
      assert.equal(code, status);
    }));
  });
});
