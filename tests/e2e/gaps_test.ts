import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { downloadText, listing } from "../client/backup/backed_up.ts";
import { clientOf } from "../client/backup/in_process.ts";
import { runClient, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";

const MiB = 2 ** 20;

Deno.test("what a backup lacks is said", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const run = (...args) => runClient(scratch, server, args);
  const { api } = clientOf(scratch, server);
  const { token } = await api.addToken({ name: "pc", role: "backup", quota: 2 * MiB });
  const device = clientOf(scratch, { url: server.url, token });
  const sync = () => device.sync("pc/docs");
  const used = async () => (await api.tokens()).find(({ name }) => name === "pc").used;
  const alerts = async () => (await api.status()).alerts.map(({ type }) => type);
  let whole;

  await t.step("a file over the quota is left out unsent, and the rest goes on", async () => {
    scratch.write("pc/docs/thesis", "first");
    scratch.write("pc/docs/large", seededBytes(1, 1.5 * MiB));
    whole = (await sync()).restorePoint;
    scratch.write("pc/docs/<film>", seededBytes(2, MiB));
    scratch.write("pc/docs/thesis", "second");
    const { leftOut, sentBytes } = await sync();
    assert.deepEqual([leftOut, sentBytes], [1, "second".length]);
    assert.equal(await downloadText(server, "pc/docs/thesis"), "second");
  });

  await t.step("a change of metadata alone fits, and costs no content", async () => {
    const before = await used();
    Deno.chmodSync(scratch.path("pc/docs/large"), 0o600);
    assert.equal((await sync()).leftOut, 1);
    assert.equal((await listing(server, "pc/docs")).get("large").mode, 0o600);
    assert.equal(await used(), before);
  });

  await t.step("restore, points, the page and the ZIP name the gap", async () => {
    const { code, stderr } = await run("restore", "pc", "back");
    assert.equal(code, 3);
    assert.match(stderr, /"pc\/docs\/<film>": it does not fit/);
    assert.ok(stderr.includes(`--at ${whole}`), stderr);
    assert.equal((await run("restore", "pc", "earlier", "--at", whole)).code, 0);
    assert.match(
      (await run("points", "pc/docs")).stdout,
      /^(\S+ +not whole: "pc\/docs\/<film>"\n){2}\S+\n$/,
    );
    const page = await (await server.fetch("/list/pc/docs")).text();
    assert.match(page, /&lt;film&gt;.*does not fit.*last whole restore point/s);
    const zip = await server.fetch("/download/pc/docs");
    assert.match(zip.headers.get("larder-notice"), /not whole/);
    assert.match(await zip.text(), /docs is not whole\.txt.*<film>": it does not fit/s);
  });

  await t.step("a pass that has not finished is a gap, for what it has touched", async () => {
    const owner = { path: "half", owner: "o" };
    await api.beginPass({ ...owner, host: "h", source: "/" });
    const commit = (path) =>
      api.commit({ folder: owner, changes: [{ path, kind: "file", mtime: 0 }] });
    await commit("half/done/a");
    assert.match(
      (await run("restore", "half", "half")).stderr,
      /had not finished.*\nNo restore point/,
    );
    const { restorePoint } = await api.endPass({ ...owner, leftOutCount: 0, leftOut: [] });
    await commit("half/b");
    const gapsOf = async (path) => (await api.entries(path).next()).value.gaps;
    assert.deepEqual(await gapsOf("half"), [{
      folder: "half",
      unfinished: true,
      paths: [],
      lastWhole: restorePoint,
    }]);
    assert.equal(await gapsOf("half/done"), undefined);
  });

  await t.step(
    "a failed command makes no point and raises an alert, until a pass ends",
    async () => {
      const flags = [
        "sync",
        "dump",
        "--as",
        "dump",
        "--once",
        "--json",
        "--after",
        "echo $LARDER_RESULT >> after",
      ];
      const failed = await run(...flags, "--before", "exit 7");
      assert.deepEqual([failed.code, failed.stdout], [1, ""]);
      assert.match(failed.stderr, /--before command exited with 7, so no restore point/);
      await until(async () => (await alerts()).includes("command-failed"), "the alert");
      await assert.rejects(api.points("dump", {}), { code: "not-found" });

      const done = await run(
        ...flags,
        "--before",
        'echo noise; mkdir "$LARDER_FOLDER"; echo rows > dump/sql',
      );
      assert.deepEqual([done.code, JSON.parse(done.stdout).files, done.stderr], [0, 1, "noise\n"]);
      assert.equal(Deno.readTextFileSync(scratch.path("after")), "failed\nwhole\n");
      await until(async () => !(await alerts()).includes("command-failed"), "the alert to close");
      assert.equal(
        (await run("sync", "dump", "--as", "dump", "--once", "--after", "false")).code,
        1,
      );
    },
  );

  await t.step("a client that is stopped lets its command end before it cleans up", async () => {
    const before = "(echo begun; until [ -e go ]; do sleep 0.02; done; echo before >> order); true";
    const flags = ["--once", "--before", before, "--after", "echo after >> order"];
    await using stopped = spawnClient(scratch, server, ["sync", "dump", "--as", "dump", ...flags]);
    await stopped.waitFor(/begun/);
    stopped.signal("SIGTERM");
    await stopped.waitFor(/Waiting for the --before command/).finally(() =>
      scratch.write("go", "")
    );
    assert.equal((await stopped.finished()).code, 1);
    assert.equal(Deno.readTextFileSync(scratch.path("order")), "before\nafter\n");
  });

  await t.step(
    "a watching client runs its commands for a save, and not for their own writes",
    async () => {
      scratch.write("hooked/a", "1");
      const commands = [
        "--before",
        "echo >> runs; cp runs hooked/dump; cp runs hooked/stays",
        "--after",
        "rm hooked/dump; echo >> ended",
      ];
      await using _watching = spawnClient(scratch, server, [
        "sync",
        "hooked",
        "--as",
        "hooked",
        "--settle",
        "50ms",
        ...commands,
      ]);
      const ended = scratch.path("ended");
      await until(() => existsSync(ended) && Deno.statSync(ended).size >= 2, "the first passes");
      // Another folder's passes show that a hint would have come due meanwhile.
      scratch.write("clock/a", "0");
      await using _clock = spawnClient(scratch, server, [
        "sync",
        "clock",
        "--as",
        "clock",
        "--settle",
        "400ms",
      ]);
      for (const text of ["1", "2"]) {
        scratch.write("clock/a", text);
        await until(async () => await downloadText(server, "clock/a") === text, "the other folder");
      }
      // Before the first pass nothing is watched, so what the command removes then starts one more.
      assert.equal(await downloadText(server, "hooked/dump"), "\n\n");
      scratch.write("hooked/a", "2");
      await until(async () => await downloadText(server, "hooked/a") === "2", "the save");
      assert.equal(await downloadText(server, "hooked/dump"), "\n\n\n");
    },
  );

  await t.step("a folder whose symlink is pointed elsewhere goes on from there", async () => {
    scratch.write("one/plan", "one");
    scratch.write("two/plan", "two");
    Deno.symlinkSync("one", scratch.path("current"));
    await using watching = spawnClient(scratch, server, [
      "sync",
      "current",
      "--as",
      "current",
      "--settle",
      "50ms",
    ]);
    await watching.waitFor(/Watching/);
    Deno.symlinkSync("two", scratch.path("next"));
    Deno.renameSync(scratch.path("next"), scratch.path("current"));
    await watching.waitFor(/now leads to ".*two"/);
    await until(async () => await downloadText(server, "current/plan") === "two", "the new folder");
    scratch.write("two/plan", "saved");
    await until(async () => await downloadText(server, "current/plan") === "saved", "a save there");
  });
});
