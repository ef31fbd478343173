import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { jsonLines } from "../support/processes.ts";
import { until } from "../support/scratch.ts";
import { assertSameTree } from "../support/trees.ts";
import { User } from "../support/user.ts";

const LIST = ".local/state/larder/state/folders.json";

Deno.test("one client backs up all folders that were added", async (t) => {
  await using user = await User.start();
  user.write({ "docs/a": "a", "docs/secret": "s", "pics/b": "b", "usb/c": "c", "late/d": "d" });
  const stateOf = async (name) =>
    (await user.json("status"))[0].local.find(({ remote }) => remote === `pc/${name}`);

  await t.step("add remembers them, or none if one is wrong", async () => {
    assert.match((await user.exits(2, "sync --once")).said, /larder add/);
    assert.match(
      (await user.exits(1, "add docs pcis")).said,
      /Nothing was added[^]*Did you mean ".*pics"/,
    );
    user.write({ "other/docs/e": "e" });
    assert.match((await user.exits(2, "add docs other/docs")).said, /--as/);
    assert.deepEqual(await user.json("folders"), []);
    await user.ok("add docs pics usb --exclude docs/secret --settle 1h");
    assert.deepEqual(
      (await user.json("folders")).map(({ folder, remote, exclude }) => [folder, remote, exclude]),
      [
        [user.path("docs"), "pc/docs", ["/secret"]],
        [user.path("pics"), "pc/pics", []],
        [user.path("usb"), "pc/usb", []],
      ],
    );
  });

  await t.step("a folder that is named keeps its settings", async () => {
    await user.sync("docs");
    assert.deepEqual([await user.stored("pc/docs/a"), await user.stored("pc/docs/secret")], [
      "a",
      undefined,
    ]);
    await user.ok("diff docs");
  });

  await t.step("one pass goes on past a missing folder, and fails", async () => {
    Deno.renameSync(user.path("usb"), user.path("other/unplugged"));
    const { stdout, stderr } = await user.exits(1, "sync --once --json");
    assert.deepEqual(jsonLines(stdout).map(({ path }) => path).sort(), ["pc/docs", "pc/pics"]);
    assert.match(stderr, /usb" was not backed up/);
  });

  const client = user.spawn("sync");
  await t.step("a running client says what waits and why", async () => {
    await client.waitFor(/Watching.*docs[^]*does not exist/);
    assert.partialDeepStrictEqual(await stateOf("usb"), { state: "failing", pid: client.pid });
    user.write({ "docs/a": "changed", "docs/secret": "changed" });
    assert.partialDeepStrictEqual(await stateOf("docs"), { state: "waiting", waitingFor: ["a"] });
    assert.match(
      (await user.ok("status")).stdout,
      /Waiting for 1 file that is still being written/,
    );
  });

  await t.step("sync --once has it make a pass now, and gives that pass's result", async () => {
    const [summary] = await user.json("sync docs --once");
    assert.equal(summary.files, 1);
    assert.equal(await user.stored("pc/docs/a"), "changed");
    await client.waitFor(/Backed up "pc\/docs": 1 new or changed file/);
    assert.match((await user.exits(1, "sync docs --once --exclude a")).said, /another --exclude/);
    user.remove("pics/b");
    assert.match((await user.exits(1, "sync pics --once")).said, /now empty/);
    assert.equal((await user.json("sync pics --once --allow-empty"))[0].deleted, 1);
  });

  await t.step("it takes up a folder that comes back, one that is added, and an edit", async () => {
    Deno.renameSync(user.path("other/unplugged"), user.path("usb"));
    await user.untilStored("pc/usb/c", "c");
    assert.match((await user.ok("add late --settle 0")).said, /running client/);
    await user.untilStored("pc/late/d", "d");
    const list = user.read(LIST);
    user.write({ [LIST]: list.slice(0, -20) });
    await client.waitFor(/Line \d+ .* Going on with the earlier settings/);
    user.write({ "late/d": "meanwhile" });
    await user.untilStored("pc/late/d", "meanwhile");
    assert.match((await user.ok("versions late/d")).said, /version/);
    user.write({ [LIST]: list.replace("/secret", "/other") });
    await user.untilStored("pc/docs/secret", "changed");
  });

  await t.step("a command that hangs holds up no other folder", async () => {
    await user.ok([
      "add",
      "pics",
      "--before",
      "touch ~/hangs; until [ -e ~/go ]; do sleep 0.1; done",
    ]);
    await until(() => user.has("hangs"), "the command");
    user.write({ "late/d": "beside it" });
    await user.untilStored("pc/late/d", "beside it");
    user.write({ go: "" });
  });

  await t.step("with the server away, --once fails and status still says why", async () => {
    await user.server.stop();
    assert.match((await user.exits(1, "sync late --once")).said, /Cannot reach the server/);
    assert.match((await user.exits(1, "status")).stdout, /Waiting\. Cannot reach the server/);
    await user.server.restart();
    await user.sync("late");
  });

  await t.step("it ends with 0, and leaves nothing of its own behind", async () => {
    assert.equal(await client.stop(), 0);
    assert.equal((await stateOf("docs")).state, "not-running");
    assert.deepEqual(globSync(".local/state/larder/state/client-*", { cwd: user.path() }), []);
  });
});

Deno.test("a folder that is removed keeps its history, and its silence raises no alert", async () => {
  await using user = await User.start({ args: ["--silent-after", "2s"] });
  user.write({ "gone/a": "a", "witness/b": "b" });
  await user.ok("add gone witness");
  const client = user.spawn("sync");
  await client.waitFor(/Watching[^]*Watching/);
  await user.ok("remove gone");
  user.write({ "gone/a": "later" });
  await user.sync("witness");
  await client.stop("SIGKILL");
  const silent = async () => (await user.status()).alerts.map(({ path }) => path);
  await until(async () => (await silent()).includes("pc/witness"), "the other folder's alert");
  assert.deepEqual(await silent(), ["pc/witness"]);
  assert.equal(await user.stored("pc/gone/a"), "a");

  // A prune that removes something writes the journal anew, and the catalog is made from that.
  user.write({ "witness/b": "second" });
  await user.sync("witness");
  await user.ok("prune --keep all=0 --release-holds", { admin: true });
  await user.server.stop();
  for (const file of globSync(`${user.server.data}/catalog*`)) Deno.removeSync(file);
  await user.server.restart();
  const retired = async () => (await user.status()).folders.map((each) => each.retired);
  assert.deepEqual(await retired(), [true, undefined]);
  await user.sync("gone");
  assert.deepEqual(await retired(), [undefined, undefined]);
});

Deno.test("a client for one folder, as a service of release 0.1 starts it, works beside the one for all", async () => {
  await using user = await User.start();
  user.write({ "code/a": "a", "code/big.iso": "x" });
  const single = user.spawn("sync code --as=pc/work --exclude=*.iso --settle=0");
  await single.waitFor(/Watching/);
  assert.doesNotMatch((await user.ok("status")).stdout, /No client/);
  assert.match((await user.exits(1, "remove code")).said, /service .* --uninstall/);
  assert.match((await user.ok("add code")).stdout, /as "pc\/work", without "\*\.iso"/);
  const all = user.spawn("sync --settle 0");
  await all.waitFor(/Another sync|Watching/);
  await single.stop();
  user.write({ "code/a": "b" });
  await user.untilStored("pc/work/a", "b");
  assert.equal(await user.stored("pc/work/big.iso"), undefined);
});

Deno.test("a new computer gets all folders back, and takes over only those that are whole", async () => {
  await using user = await User.start();
  user.write({ "docs/a": "first", "pics/b": "b", "new/pics/b": "another" });
  await user.ok("add docs pics");
  await user.ok("sync --once");
  const options = { env: { LARDER_STATE: user.path("new-state") } };
  await user.ok("recover --into new --dry-run", options);
  assert.ok(!user.has("new/docs"));
  assert.match(
    (await user.exits(3, "recover --into new", options)).said,
    /pics" differs from its backup/,
  );
  assertSameTree(user.path("new/docs"), user.path("docs"));
  assert.equal(user.read("new/pics/b"), "another");
  assert.deepEqual((await user.json("folders", options)).map(({ remote }) => remote), ["pc/docs"]);

  user.write({ "new/docs/a": "second" });
  await user.ok("sync --once", options);
  assert.equal((await user.json("versions new/docs/a", options)).length, 2);
  assert.match((await user.exits(1, "sync docs --once")).said, /is the backup of/);
  user.remove("new/pics/b");
  await user.ok("recover --into new", options);
  assert.equal((await user.json("folders", options)).length, 2);
});

Deno.test("a system that was installed anew is sent to recover, which keeps one folder inside another", async () => {
  await using user = await User.start();
  user.write({ "docs/a": "a", "docs/b": "b", "docs/inner/c": "c" });
  assert.match((await user.ok("add docs docs/inner")).stderr, /holds .* and backs it up too/);
  await user.ok("sync --once");
  for (const path of ["docs", ".local/state/larder/state"]) user.remove(path);
  user.write({ "docs/welcome": "" });
  assert.match((await user.exits(1, "add docs")).said, /larder recover/);
  await user.ok("recover");
  assert.deepEqual(
    (await user.json("folders")).map(({ folder }) => folder),
    ["docs", "docs/inner"].map(user.path),
  );
  assert.equal(user.read("docs/a"), "a");
});
