import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { readdirSync, readFileSync } from "node:fs";
import { MiB } from "../../lib/core/limits.ts";
import { jsonLines, runClient, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";

/** Passes requests on, but holds every read of chunks after the first few until it is opened. */
function gateBefore(server: { url: string; token: string }, free: number) {
  const { promise: opened, resolve: open } = Promise.withResolvers<void>();
  const reads = { count: 0 };
  const proxy = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    const { pathname, search } = new URL(request.url);
    const { method, headers } = request;
    const body = method === "POST" ? await request.bytes() : undefined;
    if (pathname.endsWith("/chunks/read") && ++reads.count > free) await opened;
    const answer = await fetch(server.url + pathname + search, { method, headers, body });
    return new Response(await answer.bytes(), answer);
  });
  const close = () => (open(), proxy.shutdown());
  const url = `http://127.0.0.1:${proxy.addr.port}`;
  return { url, token: server.token, reads, open, [Symbol.asyncDispose]: close };
}

Deno.test("get fetches one file", async ({ step }) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const run = async (...args: string[]) => {
    const { code, stdout, stderr } = await runClient(scratch, server, [...args, "--json"]);
    assert.equal(code, 0, stderr);
    return jsonLines<{ fetchedBytes: number; version: number }>(stdout)[0];
  };
  const assertHolds = (path: string, bytes: Uint8Array) =>
    assert.ok(readFileSync(scratch.path(path)).equals(bytes));
  const content = seededBytes("get", 24 * MiB);
  Deno.utimeSync(scratch.write("source", content), 1e9, 1e9);
  await run("put", "source", "dir/big");
  let firstVersion = 0;

  await step("over a target with a long name, and not again once it is there", async () => {
    const target = `long/${"n".repeat(255)}`;
    scratch.write(target, "older");
    firstVersion = (await run("get", "dir/big", target)).version;
    assertHolds(target, content);
    assert.equal(Deno.statSync(scratch.path(target)).mtime!.getTime(), 1e12);
    assert.equal((await run("get", "dir/big", target)).fetchedBytes, 0);
    assert.equal(readdirSync(scratch.path("long")).length, 1);
  });

  await step("after Ctrl-C, keeping the good chunks of the partial file", async () => {
    await using gate = gateBefore(server, 4);
    await using client = spawnClient(scratch, gate, ["get", "dir/big", "out/", "--connections=1"]);
    await until(() => gate.reads.count === 5, "four batches");
    const second = await runClient(scratch, server, ["get", "dir/big", "out/"]);
    assert.match(second.stderr, /Another `get` is writing/);
    assert.equal(await client.stop("SIGINT"), 1);
    assert.match(client.stderr, /same command to resume/);

    const [name, ...others] = readdirSync(scratch.path("out"));
    assert.deepEqual([name.endsWith(".part"), others], [true, []]);
    const partial = readFileSync(scratch.path("out", name));
    partial[0] ^= 1;
    scratch.write(`out/${name}`, partial);
    const { fetchedBytes } = await run("get", "dir/big", "out");
    const refetched = fetchedBytes - (content.length - partial.length);
    assert.ok(refetched > 0 && refetched < partial.length / 2, `${refetched} bytes again`);
    assertHolds("out/big", content);
    assert.deepEqual(readdirSync(scratch.path("out")), ["big"]);
  });

  await step("over four connections, as the new version if it changes meanwhile", async () => {
    await using gate = gateBefore(server, 0);
    await using client = spawnClient(scratch, gate, ["get", "dir/big", "changed"]);
    await until(() => gate.reads.count === 4, "four reads at once");
    const shorter = Buffer.concat([content.subarray(0, 5 * MiB), new Uint8Array(9 * MiB)]);
    await run("put", scratch.write("source", shorter), "dir/big");
    gate.open();
    assert.equal((await client.finished()).code, 0, client.stderr);
    assertHolds("changed", shorter);
    await run("get", "dir/big", "changed", "--version", String(firstVersion));
    assertHolds("changed", content);
  });

  await step("to standard output, with nothing else there", async () => {
    const text = seededBytes("text", 5 * MiB).toHex();
    await run("put", scratch.write("text", text));
    const { code, stdout, stderr } = await runClient(scratch, server, ["get", "text", "-"]);
    assert.ok(code === 0 && stdout === text, stderr);
  });

  await step("and names what it cannot fetch", async () => {
    const cases: [string[], number, RegExp][] = [
      [["dir"], 1, /is a directory.*\n.*restore/],
      [["absent"], 1, /absent/],
      [["text", "--version", "9999"], 1, /has no version 9999/],
      [["text", "--version", "1", "--at", "1h ago"], 2, /cannot be used with/],
      [["text", "source/below"], 1, /Cannot write/],
    ];
    await Promise.all(cases.map(async ([args, status, message]) => {
      const { code, stderr } = await runClient(scratch, server, ["get", ...args]);
      assert.match(stderr, message);
      assert.equal(code, status);
    }));
  });
});
