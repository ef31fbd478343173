import assert from "node:assert/strict";
import { join } from "node:path";
import type { Pruned, RestorePoint } from "../../lib/core/protocol.ts";
import { jsonLines, runClient, runServer, startServer } from "../support/processes.ts";
import { Relay } from "../support/relay.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { MiB, packsOf, upload } from "./stored.ts";

const HARSH = "all=0s";

Deno.test("history is listed, pinned, pruned and purged", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const run = (...args: string[]) => runClient(scratch, server, args);
  const ok = async (...args: string[]) => {
    const done = await run(...args);
    assert.equal(done.code, 0, done.stderr);
    return done;
  };
  const post = async (route: string, body: object) =>
    await (await server.fetch(`/api/v1${route}`, { method: "POST", body: JSON.stringify(body) }))
      .json();
  const points = async (): Promise<RestorePoint[]> =>
    (await (await server.fetch("/api/v1/points?path=f")).json()).points;
  const hotBytes = () =>
    packsOf(server, "hot").reduce((sum, pack) => sum + Deno.statSync(pack).size, 0);
  for (const content of ["first", seededBytes(1, MiB), "third one"]) {
    scratch.write("f/a", content);
    await ok("sync", "f", "--as", "f", "--once");
  }
  const [third, second, first] = (await ok("points", "f/a")).stdout.trim().split("\n");

  await t.step("a printed time selects that very restore point", async () => {
    assert.ok((await ok("pin", "f", "--at", first, "--note", "taxes")).stdout.includes(first));
    assert.equal(jsonLines((await ok("pin", "f", "--json")).stdout)[0].time, third);
    assert.deepEqual(jsonLines((await ok("points", "f", "--json")).stdout), [
      { folder: "f", time: third, pinned: true },
      { folder: "f", time: second, pinned: false },
      { folder: "f", time: first, pinned: true, note: "taxes" },
    ]);
  });

  await t.step("unpin does not guess among several pins", async () => {
    const { code, stderr } = await run("unpin", "f");
    assert.equal(code, 2);
    assert.ok(stderr.includes(`${third}  pinned\n${first}  pinned  taxes\n`), stderr);
    assert.match((await run("unpin", "f", "--at", second)).stderr, /There is no pin on/);
    await ok("unpin", "f", "--at", third);
  });

  await t.step("no policy, a dry run and a misspelt dry run remove nothing", async () => {
    assert.match((await ok("prune")).stdout, /Nothing was removed: the server has no policy/);
    const { stdout } = await ok("prune", "--keep", HARSH, "--dry-run");
    assert.ok(stdout.includes(`remove 1\n  ${second}\n`), stdout);
    assert.match(stdout, /Would remove 1 restore point and .* free about 1\.0 MiB/);
    assert.equal((await post("/prune", { keep: HARSH, dry_run: true })).code, "bad-request");
    assert.equal((await points()).length, 3);
  });

  await t.step("a prune follows the server's policy and frees the space", async () => {
    await server.restart(["--keep", HARSH]);
    assert.ok(hotBytes() > MiB);
    const [pruned] = jsonLines<Pruned>((await ok("prune", "--json")).stdout);
    assert.deepEqual(pruned.folders[0].dropped, [second]);
    assert.deepEqual((await points()).map(({ time }) => time), [third, first]);
    assert.ok(hotBytes() < MiB / 10);
  });

  await t.step("a pruned moment gives the point before it, and says so", async () => {
    const notice = `The history at ${second} has been pruned. ` +
      `This is the restore point before it, ${first}.`;
    for (const args of [["ls", "f"], ["get", "f/a", "got"], ["restore", "f", "out"]]) {
      assert.equal((await ok(...args, "--at", second)).stderr, `${notice}\n`);
    }
    for (const path of ["got", "out/a"]) {
      assert.equal(Deno.readTextFileSync(scratch.path(path)), "first");
    }
    for (const [at, expected] of [[second, notice], [first, null]]) {
      const response = await server.fetch(`/download/f/a?at=${at}`);
      assert.equal(await response.text(), "first");
      assert.equal(response.headers.get("larder-notice"), expected);
    }
  });

  await t.step("unpin takes the only pin", async () => {
    assert.ok((await ok("unpin", "f")).stdout.includes(first));
    assert.ok((await points()).every(({ pinned }) => !pinned));
  });

  await t.step("a purge needs consent, and leaves no trace in the journal", async () => {
    await upload(server, "secret-name", seededBytes(2, 100));
    const refused = await runClient(scratch, server, ["purge", "secret-name"], { stdin: "yes\n" });
    assert.equal(refused.code, 2);
    assert.match(refused.stderr, /no terminal/);
    assert.match((await ok("purge", "secret-name", "--dry-run")).stdout, /Would remove 1 version/);
    const { stdout, stderr } = await ok("purge", "secret-name", "--yes");
    assert.match(stdout, /secret-name\nRemoved 1 version/);
    assert.match(stderr, /A synced file comes back/);
    for (const { name } of Deno.readDirSync(join(server.data, "journal"))) {
      assert.doesNotMatch(Deno.readTextFileSync(join(server.data, "journal", name)), /secret-name/);
    }
    assert.match((await run("purge", "secret-name", "--yes")).stderr, /There is nothing at/);
  });

  await t.step("a purge whose answer is lost still reports what it removed", async () => {
    await upload(server, "lost", seededBytes(4, 100));
    await using relay = await Relay.before(server);
    const cut = relay.stallAnswerTo("/removals").then((link) => link.cut());
    const { stdout, stderr } = await runClient(scratch, relay, ["purge", "lost", "--yes"]);
    assert.match(stdout, /Removed 1 version/, stderr);
    await cut;
  });

  await t.step("a repeated request gets the same report, and none after a restart", async () => {
    await upload(server, "twice", seededBytes(3, 100));
    const { id } = await post("/purge", { path: "twice" });
    const report = await until(async () => (await post("/removals", { id })).pruned, "the purge");
    assert.equal(report.versions, 1);
    assert.deepEqual(await post("/removals", { id }), { running: false, pruned: report });
    await server.restart([]);
    assert.equal((await post("/removals", { id })).code, "not-found");
  });
});

Deno.test("a server with a bad policy does not start", async () => {
  using scratch = new Scratch();
  const { code, stderr } = await runServer(scratch, ["--keep", "dayly=3d"]);
  assert.equal(code, 2);
  assert.match(stderr, /--keep: "dayly=3d" is not a policy/);
});

Deno.test("a restore that a prune overtakes says so", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const larder = (...args) => runClient(scratch, server, args);
  const points = [];
  for (const content of ["old", "new"]) {
    scratch.write("f/a", content);
    const { stdout } = await larder("sync", "f", "--as", "f", "--once", "--json");
    points.push(jsonLines(stdout)[0].restorePoint);
  }
  await using proxy = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    async (request) => {
      const { pathname, search } = new URL(request.url);
      if (pathname.endsWith("/chunks/read")) await larder("prune", "--keep", "all=0");
      const { method, body } = request;
      return server.fetch(pathname + search, { method, body: body && await request.bytes() });
    },
  );
  const through = { token: server.token, url: `http://127.0.0.1:${proxy.addr.port}` };
  const { code, stderr } = await runClient(scratch, through, [
    "restore",
    "f",
    "out",
    "--at",
    points[0],
  ]);
  assert.equal(code, 3);
  assert.match(stderr, /pruned or purged during the restore/);
});
