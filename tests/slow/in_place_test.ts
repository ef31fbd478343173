import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { globSync } from "node:fs";
import { DatabaseSync } from "node:sqlite";
import { contextFor } from "../../lib/client/cli/context.ts";
import { locateHere } from "../../lib/client/cli/typed_paths.ts";
import { restoreInPlace } from "../../lib/client/restore/in_place.ts";
import { RestorePlan } from "../../lib/client/restore/plan.ts";
import { until } from "../support/scratch.ts";
import { assertSameTree, describeTree, hardLinksIn } from "../support/trees.ts";
import { manyFiles, User } from "../support/user.ts";

async function undo(user, { stdout }) {
  const { code, stderr } = await user.shell(/^To undo this: (.*)$/m.exec(stdout)[1]).finished();
  assert.equal(code, 0, stderr);
}

Deno.test("a file is restored in place", async (t) => {
  await using user = await User.start();
  user.write({ "docs/it's a plan": "first", "docs/other": "first" });
  const first = await user.sync("docs");
  const restore = (...flags) => ["restore", "it's a plan", ...flags];
  const here = { cwd: "docs" };

  await t.step("only with --overwrite, and a dry run shows it", async () => {
    user.write({ "docs/it's a plan": "never backed up", "docs/other": "second" });
    assert.match((await user.exits(2, restore(), here)).said, /--overwrite/);
    const [step] = await user.json(restore("--dry-run"), here);
    assert.partialDeepStrictEqual(step, { action: "replace", path: "pc/docs/it's a plan" });
    assert.equal(user.read("docs/it's a plan"), "never backed up");
    assert.equal((await user.json("points docs")).length, 1);
    assert.match(
      (await user.exits(2, restore("yesterday"), here)).said,
      /Did you mean --at yesterday/,
    );
  });

  await t.step("as it was before the safety pass, and that can be undone", async () => {
    const result = await user.ok(restore("--overwrite"), here);
    assert.deepEqual([user.read("docs/it's a plan"), user.read("docs/other")], ["first", "second"]);
    await undo(user, result);
    assert.equal(user.read("docs/it's a plan"), "never backed up");
  });

  await t.step("by its path in the tree, and by version", async () => {
    const { version } = (await user.json("versions other", here)).at(-1);
    await user.ok(`restore pc/docs/other --version ${version} --overwrite`);
    assert.equal(user.read("docs/other"), "first");
  });

  await t.step("with its directories, when the whole folder is gone", async () => {
    user.remove("docs");
    await user.ok(`restore ./docs/other --at ${first}`);
    assert.deepEqual(Object.keys(describeTree(user.path("docs"))), ["other"]);
  });

  await t.step(
    "but get does not replace it unsaved, and nothing changes if it cannot be saved",
    async () => {
      user.write({ "docs/other": "precious" });
      assert.match((await user.exits(2, "get other", here)).said, /larder restore/);
      const token = (await user.ok("token add reader --role read --path pc", { admin: true }))
        .stdout.trim();
      const reader = { ...here, env: { LARDER_TOKEN: token } };
      assert.match(
        (await user.exits(1, "restore other --overwrite", reader)).said,
        /Nothing was restored/,
      );
      assert.equal(user.read("docs/other"), "precious");
    },
  );
});

Deno.test("a watched folder is rolled back and forth, and that raises no alarm", async () => {
  await using user = await User.start();
  user.write({
    ...manyFiles("docs/a", 30, "old"),
    "docs/kind/inner": "x",
    "docs/flat": "f",
    "outside/inner": "o",
  });
  Deno.linkSync(user.path("docs/a/0"), user.path("docs/twin"));
  const [then, before] = [await user.sync("docs"), describeTree(user.path("docs"))];
  // So many new files that rolling back loses most of the folder.
  user.write({ ...manyFiles("docs/b/c", 60, "new"), "docs/a/1": "changed" });
  for (const path of ["docs/kind", "docs/flat", "docs/twin"]) user.remove(path);
  Deno.symlinkSync("../outside", user.path("docs/kind"));
  user.write({ "docs/flat/now/deep": "d" });
  Deno.chmodSync(user.path("docs/a/2"), 0o600);
  const client = user.spawn("sync docs --settle 0");
  await client.waitFor(/Watching/);
  const after = describeTree(user.path("docs"));

  assert.deepEqual((await user.json("points docs --changes")).map(({ changes }) => changes), [
    { added: 62, changed: 3, deleted: 3 },
    { added: 33, changed: 0, deleted: 0 },
  ]);
  assert.match(
    (await user.ok(`restore docs --at ${then} --dry-run`)).stderr,
    /not there then stay/,
  );
  const result = await user.ok(`restore docs --at ${then} --delete --overwrite`);
  assert.match((await user.ok("points", { cwd: "docs" })).stdout, /before a restore/);
  assertSameTree(user.path("docs"), before);
  assert.deepEqual(hardLinksIn(user.path("docs")), [["a/0", "twin"]]);
  assert.equal(user.read("outside/inner"), "o");
  await user.untilStored("pc/docs/b/c/0", undefined);
  const pinned = await until(
    async () => (await user.json("points docs")).find((each) => each.pinned),
    "a pin",
  );
  assert.match(pinned.note, /restore/);
  assert.deepEqual(await user.alertsOnceJudged(), []);

  await undo(user, result);
  assertSameTree(user.path("docs"), after);
  await user.sync("docs");
  user.write({ ...manyFiles("docs/b/c", 60, "encrypted") });
  await until(
    async () => (await user.status()).alerts.some(({ type }) => type === "mass-change"),
    "a real alarm",
  );
});

Deno.test("a rollback leaves alone what the backup does not speak of", async () => {
  await using user = await User.start({ args: ["--max-file-size", "1K"] });
  const large = "x".repeat(2000);
  user.write({
    "docs/.larderignore": "ignored-then\n",
    "docs/ignored-then": "mine",
    "docs/left-out-then": large,
    "docs/grows": "small",
    "docs/excluded-now": "old",
    "docs/plain": "old",
  });
  const then = JSON.parse((await user.exits(3, "sync docs --once --json")).stdout).restorePoint;
  user.write({
    "docs/.larderignore": "",
    "docs/left-out-then": "small now",
    "docs/grows": large,
    "docs/excluded-now": "new",
    "docs/new/too-large": large,
    "docs/new/a.tmp": "t",
    "docs/new/goes": "g",
    "docs/cache/CACHEDIR.TAG": "Signature: 8a477f597d28d172789f06886806bc55",
    "docs/cache/data": "c",
    "docs/plain": "new",
  });
  execFileSync("mkfifo", [user.path("docs/pipe")]);
  await user.ok("add docs --exclude excluded-now --exclude *.tmp");
  const { stderr } = await user.exits(3, `restore ./docs --at ${then} --delete --overwrite`);
  for (const name of ["grows", "too-large", "left-out-then"]) {
    assert.match(stderr, RegExp(`Not restored.*${name}"`));
  }
  const kept = [
    "ignored-then",
    "left-out-then",
    "grows",
    "excluded-now",
    "new/too-large",
    "new/a.tmp",
    "cache/data",
  ];
  assert.deepEqual(kept.map((name) => user.read(`docs/${name}`)), [
    "mine",
    "small now",
    large,
    "new",
    large,
    "t",
    "c",
  ]);
  assert.deepEqual([user.read("docs/plain"), user.has("docs/new/goes"), user.has("docs/pipe")], [
    "old",
    false,
    true,
  ]);
  assert.equal(await user.stored("pc/docs/new/a.tmp"), undefined);
});

Deno.test("a file that is saved after the safety pass is kept, and named", async () => {
  await using user = await User.start();
  user.write({ "docs/early": "old", "docs/late": "old" });
  const at = await user.sync("docs");
  user.write({ "docs/early": "new", "docs/late": "new", "docs/extra": "new" });
  const said = [];
  const progress = {
    expect() {},
    advance() {},
    log: (line) => said.push(line),
    [Symbol.dispose]() {},
  };
  const startProgress = (verb) => {
    if (verb === "Restoring") user.write({ "docs/late": "NEW", "docs/extra": "NEW" });
    return progress;
  };
  const state = user.path(".local/state/larder/state");
  const context = {
    ...contextFor(() => user.address, new AbortController().signal, { state }),
    reporter: { log: progress.log, startProgress },
  };
  using plan = await RestorePlan.make(context, await locateHere(context, "pc/docs"), {
    at,
    removes: true,
  });
  const counts = await restoreInPlace(context, plan, {
    onSafe: () => user.write({ "docs/early": "NEW" }),
  });
  assert.deepEqual(["early", "late", "extra"].map((name) => user.read(`docs/${name}`)), [
    "NEW",
    "NEW",
    "NEW",
  ]);
  assert.equal(counts.kept + counts.failed, 3, said.join("\n"));
});

Deno.test("a database comes back with its own log, never with another's", async () => {
  await using user = await User.start();
  user.write({ "docs/other": "o" });
  const file = user.path("docs/app.db");
  const count = () => {
    using db = new DatabaseSync(file);
    return db.prepare("SELECT count(*) AS n FROM t").get().n;
  };
  let db = new DatabaseSync(file);
  db.exec("PRAGMA journal_mode = WAL; CREATE TABLE t (x); INSERT INTO t VALUES (1)");
  const withLog = await user.sync("docs");
  db.exec("INSERT INTO t VALUES (2)");
  db.close();
  const closed = await user.sync("docs");
  await user.ok("undelete docs");
  assert.deepEqual(globSync("app.db*", { cwd: user.path("docs") }), ["app.db"]);

  user.remove("docs/app.db");
  await user.sync("docs");
  await user.ok("undelete docs/app.db");
  assert.equal(count(), 2);

  // As a crash leaves it: the same database, and a log with one more row.
  db = new DatabaseSync(file);
  db.exec("INSERT INTO t VALUES (3)");
  const crashed = ["", "-wal"].map((suffix) => Deno.readFileSync(file + suffix));
  db.close();
  user.write({ "docs/app.db": crashed[0], "docs/app.db-wal": crashed[1] });
  const result = await user.ok(`restore docs/app.db --at ${closed} --overwrite`);
  assert.equal(count(), 2);
  await undo(user, result);
  assert.equal(count(), 3);
  await user.ok(`restore docs/app.db --at ${withLog} --overwrite`);
  assert.equal(count(), 1);
});

Deno.test("a database or a log that a program has open is kept, and named", async () => {
  await using user = await User.start();
  user.write({ "docs/log": "old", "docs/read": "old" });
  using db = new DatabaseSync(user.path("docs/app.db"));
  db.exec("PRAGMA journal_mode = WAL; CREATE TABLE t (x); INSERT INTO t VALUES (1)");
  const then = await user.sync("docs");
  db.exec("INSERT INTO t VALUES (2)");
  user.write({ "docs/log": "new", "docs/read": "new" });
  using _writer = Deno.openSync(user.path("docs/log"), { append: true });
  using _reader = Deno.openSync(user.path("docs/read"));
  const { stderr } = await user.exits(3, `restore docs --at ${then} --overwrite --delete`);
  for (const name of ["app.db-wal", "log"]) {
    assert.match(stderr, RegExp(`${name}": a program has it open`));
  }
  assert.deepEqual([user.read("docs/log"), user.read("docs/read")], ["new", "old"]);
  db.exec("INSERT INTO t VALUES (3)");
  using other = new DatabaseSync(user.path("docs/app.db"));
  assert.equal(other.prepare("SELECT count(*) AS n FROM t").get().n, 3);
});

Deno.test("the undo outlasts a prune, has the flags that were typed, and leaves a removed folder so", async () => {
  await using user = await User.start();
  const state = `--state ${user.path("other-state")}`;
  user.write({ ...manyFiles("docs", 30, "same"), "docs/f": "first", "docs/private": "secret" });
  await user.ok(`${state} sync docs --once --exclude private`);
  user.write({ "docs/f": "precious" });
  const result = await user.ok(`${state} restore docs/f --overwrite`);
  await user.ok(`${state} sync docs --once --exclude private`);
  for (let i = 0; i < 2; i++) await user.ok("prune --keep all=0", { admin: true });
  await user.ok(`${state} remove docs`);
  await undo(user, result);
  assert.deepEqual([user.read("docs/f"), await user.stored("pc/docs/private")], [
    "precious",
    undefined,
  ]);
  assert.partialDeepStrictEqual((await user.status()).folders, [{
    retired: true,
    leftOutCount: 0,
  }]);
});

Deno.test("a restore sends and removes nothing that is or was excluded", async (t) => {
  await using user = await User.start();
  user.write({ "docs/f": "first", "docs/by-flag/a": "a" });
  const then = await user.sync("docs", "--exclude", "by-flag");

  await t.step("when the exclusions are not known", async () => {
    user.remove(".local/state/larder/state");
    user.write({ "docs/f": "second" });
    const result = await user.ok("restore ./docs/f --overwrite");
    assert.match(
      (await user.exits(2, "restore ./docs --delete --overwrite")).said,
      /not known what/,
    );
    await undo(user, result);
    assert.deepEqual([user.read("docs/f"), await user.stored("pc/docs/by-flag/a")], [
      "second",
      undefined,
    ]);
    assert.match((await user.ok("add docs")).stderr, /not known what that excluded/);
  });

  await t.step("by a flag that has gone since, or an ignore file that came later", async () => {
    await user.sync("docs", "--exclude", "by-flag");
    user.write({ "docs/.larderignore": "private\n", "docs/private/key": "secret" });
    await user.sync("docs");
    for (let i = 0; i < 2; i++) {
      assert.match(
        (await user.ok(`restore docs --at ${then} --delete --overwrite`)).said,
        /larderignore" stays/,
      );
      await user.sync("docs");
    }
    assert.deepEqual(["f", "by-flag/a", "private/key"].map((path) => user.read(`docs/${path}`)), [
      "first",
      "a",
      "secret",
    ]);
    assert.equal(await user.stored("pc/docs/private/key"), undefined);
  });
});

Deno.test("--delete in a target that has no backup moves files aside", async () => {
  await using user = await User.start();
  user.write({ "docs/a": "a", "copy/a": "b", "copy/sub/mine": "m" });
  await user.sync("docs");
  await user.exits(2, "restore pc/docs copy --delete");
  const steps = await user.json("restore pc/docs copy --delete --dry-run");
  assert.partialDeepStrictEqual(steps.at(-1), { replace: 1, remove: 2, dryRun: true });
  await user.ok("restore pc/docs copy --delete --overwrite");
  assertSameTree(user.path("copy"), user.path("docs"));
  assert.equal(user.read(`${globSync("copy.removed-*", { cwd: user.path() })[0]}/sub/mine`), "m");
});

Deno.test("undelete", async (t) => {
  await using user = await User.start();
  user.write({
    "docs/early": "e",
    "docs/dir/deep/late": "first",
    "docs/taken": "old",
    "docs/unsynced": "u",
    "docs/junk.o": "o",
    "docs/.git/HEAD": "h",
    "docs/.git/index.lock": "l",
  });
  await user.sync("docs");
  user.write({ "docs/dir/deep/late": "last" });
  for (const path of ["early", "junk.o", ".git/index.lock"]) user.remove(`docs/${path}`);
  const since = await user.sync("docs", "--exclude", "*.o");
  for (const path of ["dir", "taken"]) user.remove(`docs/${path}`);
  await user.sync("docs", "--exclude", "*.o");
  user.remove("docs/unsynced");
  user.write({ "docs/taken": "new" });

  await t.step(
    "shows what was deleted since a moment, and what no pass has missed yet",
    async () => {
      const steps = await user.json(`undelete . --since ${since} --dry-run`, { cwd: "docs" });
      const files = steps.filter(({ kind }) => kind === "file").map(({ path }) => path);
      assert.deepEqual(files.sort(), ["pc/docs/dir/deep/late", "pc/docs/unsynced"]);
      assert.ok(!user.has("docs/dir"));
    },
  );

  await t.step("brings back one file as it last was, with its directories", async () => {
    await user.ok("undelete dir/deep/late", { cwd: "docs" });
    assert.deepEqual([user.read("docs/dir/deep/late"), user.has("docs/early")], ["last", false]);
  });

  await t.step("brings back the rest, but replaces nothing, and adds no junk", async () => {
    await user.ok("undelete", { cwd: "docs" });
    assert.deepEqual(["early", "unsynced", "taken"].map((name) => user.read(`docs/${name}`)), [
      "e",
      "u",
      "new",
    ]);
    assert.deepEqual([user.has("docs/junk.o"), user.has("docs/.git/index.lock")], [false, false]);
    await user.ok("undelete docs/junk.o");
    assert.equal(user.read("docs/junk.o"), "o");
  });

  await t.step("fails for a name that was never backed up", async () => {
    assert.match(
      (await user.exits(1, "undelete docs/erly")).said,
      /Did you mean "pc\/docs\/early"/,
    );
    assert.match(
      (await user.exits(1, "undelete ./elsewhere")).said,
      /in no folder that is backed up/,
    );
  });
});
