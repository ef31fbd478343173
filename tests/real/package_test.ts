import assert from "node:assert/strict";
import { cpSync, existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { PROJECT, Running } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { LONG_PATIENCE_MS } from "./outside.ts";

const manifestOf = (name) => JSON.parse(readFileSync(join(PROJECT, name), "utf8"));
/** npm's settings say which registry to use. Nothing else of the real home is read. */
const npmrc = Deno.env.get("NPM_CONFIG_USERCONFIG") ?? join(homedir(), ".npmrc");

async function run(scratch, cwd, program, ...args) {
  const options = { cwd, timeoutMs: LONG_PATIENCE_MS, env: { NPM_CONFIG_USERCONFIG: npmrc } };
  const { code, stdout, stderr } = await new Running(scratch, program, args, options).finished();
  assert.equal(code, 0, stdout + stderr);
  return stdout;
}

/** The project as it stands, as a repository of its own. */
async function copyProject(scratch) {
  const copy = scratch.path("project");
  cpSync(PROJECT, copy, { recursive: true, filter: (path) => !/\/(\.git|dist)$/.test(path) });
  const author = ["-c", "user.name=test", "-c", "user.email=test@example.org"];
  for (const args of [["init", "-q"], ["add", "."], [...author, "commit", "-qm", "All"]]) {
    await run(scratch, copy, "git", ...args);
  }
  return copy;
}

const SOURCES = {
  "a tarball": async (scratch, copy) =>
    join(copy, (await run(scratch, copy, "npm", "pack", "--silent")).trim()),
  "a git URL": (_, copy) => `git+file://${copy}`,
};

for (const [name, sourceIn] of Object.entries(SOURCES)) {
  Deno.test(`installed from ${name}, both commands do the main job`, async () => {
    using scratch = new Scratch();
    const copy = await copyProject(scratch);
    const source = await sourceIn(scratch, copy);
    await run(scratch, scratch.path(), "npm", "install", "-g", "--prefix", "installed", source);
    Deno.removeSync(copy, { recursive: true });
    const [server, client] = ["larder-server", "larder"].map((bin) =>
      scratch.path("installed/bin", bin)
    );

    assert.equal(
      (await run(scratch, scratch.path(), client, "--version")).trim(),
      manifestOf("package.json").version,
    );
    assert.ok(!existsSync(scratch.path("installed/lib/node_modules/larder-backup/tests")));
    // It also checks that an exit status and SIGTERM pass through the launchers.
    const smoke = await Running.script(scratch, "scripts/smoke.ts", [server, client]).finished();
    assert.equal(smoke.code, 0, smoke.stderr);
  });
}
