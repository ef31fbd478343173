/** The first promise: a program written against a release keeps working. */
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { PROJECT, runClient, Running, startServer } from "../../support/processes.ts";
import { Scratch } from "../../support/scratch.ts";
import { checkOut, RELEASES } from "./checkouts.ts";
import { tour } from "./tour.ts";

function assertKept(released, today, atLeast) {
  assert.ok(released.size >= atLeast, `Only ${released.size} things were found to compare.`);
  assert.deepEqual([...released.difference(today)], []);
}

/** Every flag that `--help` shows, with its command and whether it takes a value. */
async function flagsOf(scratch, project, script, command = []) {
  const args = [...command, "--help"];
  const { stdout } = await Running.script(scratch, script, args, { project }).finished();
  const flags = [...stdout.matchAll(/^ {2}(?:(-\w), )?(--[\w-]+)( <)?/gm)]
    .flatMap(([, short, long, value = ""]) => [long, short ?? long].map((flag) => flag + value));
  const found = flags.map((flag) => [script, ...command, flag].join(" "));
  // Commands stand under "Commands:", or under the heading of a task.
  const commands = stdout.split("\n\n").filter((part) =>
    /^(?!.*Options|Arguments|Examples|To )[A-Z].*:\n/.test(part)
  ).join("\n");
  for (const [, name] of commands.matchAll(/^ {2}(\w[\w-]*)/gm)) {
    if (name !== "help") found.push(...await flagsOf(scratch, project, script, [...command, name]));
  }
  return found;
}

/** What a description offers, and what it demands of a request, a line for each. */
function termsOf(project) {
  const description = JSON.parse(readFileSync(join(project, "docs/openapi.json"), "utf8"));
  const [offers, demands] = [new Set(), new Set()];
  const walk = (node, path, refs = []) => {
    if (refs.includes(node.$ref)) return;
    if (node.$ref) {
      const target = node.$ref.split("/").slice(1).reduce((at, key) => at[key], description);
      return walk(target, path, [...refs, node.$ref]);
    }
    for (const [key, value] of Object.entries(node)) {
      const isRequest = /requestBody|parameters/.test(path);
      if (["summary", "description"].includes(key) && typeof value === "string") continue;
      if (Array.isArray(value) && value.every((each) => typeof each !== "object" || !each)) {
        const terms = key === "required" && isRequest ? demands : offers;
        for (const each of value) terms.add(`${path} ${key} ${each}`);
      } else if (typeof value === "object") {
        walk(value, `${path} ${Array.isArray(node) ? value.name ?? "" : key}`, refs);
      } else (key === "required" && value ? demands : offers).add(`${path} ${key} ${value}`);
    }
    offers.add(path);
  };
  walk(description.paths, "");
  return { offers, demands };
}

for (const commit of RELEASES) {
  Deno.test(`what ${commit} offered is all still there`, async (t) => {
    using scratch = new Scratch();
    const release = await checkOut(scratch, commit);

    await t.step("its commands and flags", async () => {
      const [released, today] = await Promise.all(
        [release, PROJECT].map(async (project) =>
          new Set([
            ...await flagsOf(scratch, project, "client.ts"),
            ...await flagsOf(scratch, project, "server.ts"),
          ])
        ),
      );
      assert.ok(released.has("client.ts token add --quota <"));
      assertKept(released, today, 300);
    });

    await t.step("its routes, parameters and fields, with nothing more demanded", () => {
      const [released, today] = [release, PROJECT].map(termsOf);
      assertKept(released.offers, today.offers, 1000);
      const isOnOldGround = (demand) => released.offers.has(demand.replace(/ required \S+$/, ""));
      const added = [...today.demands.difference(released.demands)].filter(isOnOldGround);
      assert.deepEqual(added, []);
    });

    const reference = await tour({ client: release, server: release });
    for (
      const [name, pair] of Object.entries({
        "its client works against today's server": { client: release, server: PROJECT },
        "today's client works against its server": { client: PROJECT, server: release },
        "today's programs give its statuses and fields": { client: PROJECT, server: PROJECT },
      })
    ) await t.step(name, async () => assertKept(reference, await tour(pair), 400));

    await t.step("a newer command says that its server is too old", async () => {
      await using server = await startServer(scratch, { project: release });
      const { code, stderr } = await runClient(scratch, server, ["test-alert"]);
      assert.equal(code, 1);
      assert.match(stderr, /is too old for this command\.\nUpgrade the server/);
    });
  });
}
