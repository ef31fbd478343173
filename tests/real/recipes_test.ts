/** Runs the commands of docs/recipes.md and of the README as they are written. */
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { PROJECT, spawnServer } from "../support/processes.ts";
import { until } from "../support/scratch.ts";
import { assertSameTree, describeTree } from "../support/trees.ts";
import { manyFiles, User } from "../support/user.ts";
import { onTerminal, QUESTION } from "./terminal.ts";

const YES = [QUESTION, "y"];
const DAYS_AGO = { preload: "tests/support/wrong_clock.ts", env: { CLOCK_HOURS: "-50" } };
const NO_SETTINGS = { LARDER_SERVER: undefined, LARDER_TOKEN: undefined };

/** For each heading, its blocks of commands. */
function recipesOf(page) {
  const sections = readFileSync(`${PROJECT}/${page}`, "utf8").split(/^## /m).slice(1);
  return new Map(sections.map((text) => [
    text.split("\n")[0],
    [...text.matchAll(/```sh\n(.*?)```/gs)].map(([, block]) => block),
  ]));
}

const [RECIPES, README] = ["docs/recipes.md", "README.md"].map(recipesOf);

async function type(user, commands, answers, options) {
  const { code, stdout } = await onTerminal(user, commands, answers, options);
  assert.equal(code, 0, stdout);
  return stdout;
}

/** The server goes on with a clock that is right. */
async function comeToToday(user) {
  await user.server.stop();
  const server = spawnServer(user.scratch, [
    "--data",
    user.server.data,
    "--port",
    `${user.server.port}`,
  ]);
  await server.waitFor(/Listening/);
  return server;
}

function withoutServiceManager(user) {
  for (const name of ["systemctl", "loginctl"]) user.scratch.program(name, "");
}

/** Does what systemd would do with an installed unit. */
function startService(user, name, env) {
  const [, command] = /^ExecStart=(.*)/m.exec(
    user.read(`${env?.XDG_CONFIG_HOME ? "nas" : ".config"}/systemd/user/${name}.service`),
  );
  return user.shell(`exec ${command}`, { env: { ...NO_SETTINGS, ...env } });
}

const TESTS = {
  async "A deleted file"([byName, bySearch]) {
    await using user = await User.start();
    user.write({
      "Documents/plan.txt": "plan",
      "Documents/2026/budget.ods": "sums",
      "Documents/stays": "",
    });
    await user.sync("Documents");
    for (const path of ["plan.txt", "2026"]) user.remove(`Documents/${path}`);
    await user.sync("Documents");
    await type(user, byName);
    assert.deepEqual([user.read("Documents/plan.txt"), user.has("Documents/2026")], [
      "plan",
      false,
    ]);
    assert.match(await type(user, bySearch), /deleted .*budget\.ods/);
    assert.equal(user.read("Documents/2026/budget.ods"), "sums");
  },

  async "An earlier version"([commands]) {
    await using user = await User.start(DAYS_AGO);
    user.write({ "Documents/plan.txt": "old" });
    await user.sync("Documents");
    await using _today = await comeToToday(user);
    user.write({ "Documents/plan.txt": "new" });
    await user.sync("Documents");
    await type(user, commands, [YES]);
    assert.deepEqual([user.read("old-plan.txt"), user.read("Documents/plan.txt")], ["old", "old"]);
  },

  async "Ransomware"([onServer, onComputer]) {
    await using user = await User.start();
    user.address.token = (await user.ok("token add laptop", { admin: true })).stdout.trim();
    user.write(manyFiles("Documents", 30, "good"));
    await user.ok("add Documents");
    await user.sync("Documents");
    const good = describeTree(user.path("Documents"));
    for (let i = 0; i < 10; i++) user.remove(`Documents/${i}`);
    user.write({ ...manyFiles("Documents/locked", 10, "noise"), "Documents/PAY.txt": "pay" });
    for (let i = 10; i < 30; i++) user.write({ [`Documents/${i}`]: `noise ${i}` });
    await user.sync("Documents");
    await user.alertsOnceJudged();

    const said = await type(user, onServer, [], { env: { LARDER_TOKEN: user.server.token } });
    const [[, time], [token]] = [/--at (\S+)/.exec(said), /^\S{32,}(?=\r?$)/m.exec(said)];
    const commands = onComputer.replace("nas.local:9090", `localhost:${user.server.port}`)
      .replace(/2026-03-14\S+/g, time);
    await type(user, commands, [["Token", token], YES], { env: NO_SETTINGS });
    assertSameTree(user.path("Documents"), good);
    await until(async () => (await user.status()).alerts.length === 0, "the alert's end");
    assert.deepEqual(await user.alertsOnceJudged(), []);
  },

  async "A new computer"([commands]) {
    await using user = await User.start();
    user.write({ "old/Documents/a": "first", "old/Pictures/b/c": "c" });
    const old = { env: { LARDER_STATE: user.path("old/state") } };
    await user.ok("add old/Documents old/Pictures", old);
    await user.ok("sync --once", old);
    withoutServiceManager(user);
    const typed = commands.replace("nas.local:9090", `localhost:${user.server.port}`);
    await type(user, typed, [["Token", user.address.token], YES], { env: NO_SETTINGS });
    for (const name of ["Documents", "Pictures"]) {
      assertSameTree(user.path(name), user.path(`old/${name}`));
    }
    user.write({ "Documents/a": "second" });
    startService(user, "larder");
    await user.untilStored("pc/Documents/a", "second");
    assert.equal((await user.json("versions Documents/a")).length, 2);
  },

  async "A server on a NAS"(blocks) {
    await using user = await User.start();
    withoutServiceManager(user);
    const [install, prepare, onComputer] = blocks.map((block) =>
      block.replaceAll("/volume1", user.path("nas")).replace("0.0.0.0", "127.0.0.1 --port 0")
    );
    const nas = { XDG_CONFIG_HOME: user.path("nas"), XDG_STATE_HOME: user.path("nas") };
    await type(user, install, [], { env: { ...NO_SETTINGS, ...nas } });
    const [, port] = await startService(user, "larder-server", nas).waitFor(
      /Listening on https:\S+:(\d+)/,
    );
    const said = await type(user, prepare, [], { env: { ...NO_SETTINGS, ...nas } });
    const [[token], [, fingerprint]] = [
      /^\S{32,}(?=\r?$)/m.exec(said),
      /Fingerprint=(\S+)/.exec(said),
    ];

    user.write({ "Documents/a": "a", "Pictures/b": "b" });
    const typed = onComputer.replace("nas.local:9090", `localhost:${port}`);
    const shown = await type(user, typed, [YES, ["Token", token]], { env: NO_SETTINGS });
    assert.ok(shown.includes(fingerprint), shown);
    await startService(user, "larder").waitFor(/Backed up "laptop\/Pictures"/);
    assert.equal((await user.ok("get Pictures/b -", { env: NO_SETTINGS })).stdout, "b");
  },

  async "A database"([backUp, load]) {
    await using user = await User.start(DAYS_AGO);
    user.env.PATH = user.scratch.program("pg_dump", 'cat ~/"$1"');
    user.scratch.program("psql", 'cat > ~/"$1"');
    user.write({ shop: "old rows" });
    await type(user, backUp);
    await using _today = await comeToToday(user);
    user.write({ shop: "new rows" });
    await user.ok("sync --once");
    assert.equal(await user.stored("pc/dumps/shop.sql"), "new rows");
    await type(user, load);
    assert.equal(user.read("shop_restored"), "old rows");
  },
};

for (const [name, blocks] of RECIPES) {
  Deno.test(`the recipe "${name}" works`, async () => {
    assert.equal(typeof TESTS[name], "function", "Each recipe needs a test.");
    await TESTS[name](blocks);
  });
}

Deno.test("the README's commands get a file, a version and a folder back", async () => {
  await using user = await User.start(DAYS_AGO);
  user.write({ "Documents/plan.txt": "old", "Documents/notes.txt": "notes" });
  await user.sync("Documents");
  const before = describeTree(user.path("Documents"));
  await using _today = await comeToToday(user);
  user.remove("Documents/notes.txt");
  user.write({ "Documents/plan.txt": "new", "Documents/junk": "junk" });
  await user.sync("Documents");
  await type(user, README.get("Get something back")[0], [YES, YES]);
  assertSameTree(user.path("Documents"), before);
});
