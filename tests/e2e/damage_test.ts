import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { jsonLines, runClient, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { assertSameTree, describeTree } from "../support/trees.ts";
import { assertServes, COOLS_AT_ONCE, damage, MiB, statusOf, untilAllIsCold } from "./stored.ts";

Deno.test("a flipped byte in a pack", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const [start, middle] = [seededBytes("start", 5000), seededBytes("middle", 4 * MiB)];
  scratch.write("f/start", start);
  scratch.write("f/middle", middle);
  scratch.write("f/whole", "whole");
  const written = Date.now();
  const sync = ["sync", "f", "--as", "f"];
  const larder = async (status: number, ...args: string[]) => {
    const { code, stdout, stderr } = await runClient(scratch, server, args);
    assert.equal(code, status, stdout + stderr);
    return stdout + stderr;
  };
  // A client reads a file that is younger than this again in any case, which would prove nothing.
  await until(() => Date.now() > written + 1100, "the files to age");
  await larder(0, ...sync, "--once");
  damage(server, "hot", start, 0);
  damage(server, "hot", middle, 3.5 * MiB);

  await t.step("makes a download fail, at its start or in its middle", async () => {
    const refused = await server.fetch("/download/f/start");
    assert.deepEqual([refused.status, (await refused.json()).code], [500, "damaged"]);
    const broken = await server.fetch("/download/f/middle");
    assert.equal(broken.status, 200);
    await assert.rejects(broken.bytes());
  });

  await t.step("is named by a restore, which gets all other files", async () => {
    const said = await larder(3, "restore", "f", "out");
    assert.match(said, /Not restored: "f\/start".*damaged/);
    assert.match(said, /Not restored: "f\/middle".*damaged/);
    assertSameTree(scratch.path("out"), { whole: describeTree(scratch.path("f")).whole });
  });

  await t.step("is named by verify, diff and ls, and counted by status", async () => {
    const verify = await larder(1, "verify");
    assert.match(verify, /"f\/middle", version \d+ \(current\).*\n.*"f\/start", version \d+/);
    assert.match(verify, /2 versions are damaged\.\nTo repair a synced file, run sync/);
    const [diff, ls, status] = await Promise.all([
      larder(1, "diff", "f", "--as", "f"),
      larder(0, "ls", "f"),
      larder(0, "status"),
    ]);
    assert.match(diff, /^damaged on the server: "middle"\ndamaged on the server: "start"\nComp/);
    assert.match(ls, /f\/start {2}\(damaged\)\n.*f\/whole\n/);
    assert.match(status, /2 damaged versions.*last scrub finished/);
  });

  await t.step("is healed by the next sync of the unchanged folder", async () => {
    await larder(0, ...sync, "--once");
    assert.match(await larder(0, "verify"), /nothing is damaged/);
    await assertServes(server, "f/start", start);
    await assertServes(server, "f/middle", middle);
  });

  let ruinedPack;
  await t.step("of the cold tier is found by verify, and healed by a watching sync", async () => {
    await server.restart(COOLS_AT_ONCE);
    await using watching = spawnClient(scratch, server, [...sync, "--settle", "50ms"]);
    await Promise.all([watching.waitFor(/Watching/), untilAllIsCold(server)]);
    await server.restart();
    ruinedPack = damage(server, "cold", middle, 2 * MiB);
    const [found] = jsonLines(await larder(1, "verify", "--json"));
    assert.ok(found.damaged.some(({ path, current }) => path === "f/middle" && current));
    // Brings the next pass forward. A test in tests/real waits for it.
    scratch.write("f/other", "other");
    await until(async () => (await statusOf(server)).damagedVersions === 0, "the healing");
    await larder(0, "verify");
    await assertServes(server, "f/middle", middle);
  });

  await t.step("is repaired by verify where the other tier has a copy", async () => {
    await until(async () => (await statusOf(server)).storage!.hotBytes > 4 * MiB, "rewarming");
    // Rewriting it reads the hot copies, and would find the damage before verify does.
    await until(() => !existsSync(ruinedPack), "the ruined pack to be replaced");
    damage(server, "hot", middle, 0);
    assert.match(await larder(0, "verify"), /Repaired 1 fault/);
  });
});

Deno.test("verify", async (t) => {
  using scratch = new Scratch();
  const counts = { chunks: 1, bytes: 1, totalBytes: 2, repaired: 0, damagedCount: 0 };
  const state = (rest: object) => Response.json({ ...counts, notes: [], damaged: [], ...rest });
  const failure = (code: string) => ({ code, message: "The cause.", hint: "The next step." });
  const verifyWith = async (answers: Response[]) => {
    const methods: string[] = [];
    await using server = Deno.serve(
      { hostname: "127.0.0.1", port: 0, onListen() {} },
      ({ method }) => answers[methods.push(method) - 1],
    );
    const url = `http://127.0.0.1:${server.addr.port}`;
    return { ...await runClient(scratch, { url }, ["verify"]), methods };
  };

  await t.step("begins again when the server has restarted", async () => {
    const { code, stderr, methods } = await verifyWith([
      state({ running: false, error: failure("unavailable") }),
      state({ running: true }),
      new Response(null, { status: 503 }),
      Response.json(failure("not-found"), { status: 404 }),
      state({ running: false }),
    ]);
    assert.deepEqual([code, methods], [0, ["POST", "POST", "GET", "GET", "POST"]]);
    assert.match(stderr, /begins again/);
  });

  await t.step("fails if it could not finish", async () => {
    const { code, stdout, stderr } = await verifyWith([
      state({ running: false, error: failure("disk-error") }),
    ]);
    assert.equal(code, 1);
    assert.doesNotMatch(stdout, /nothing is damaged/);
    assert.match(stderr, /could not finish\. The cause\..*The next step\./s);
  });
});
