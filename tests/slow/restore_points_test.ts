import assert from "node:assert/strict";
import { openFolder } from "../../lib/client/backup/folder.ts";
import { runPass } from "../../lib/client/backup/pass.ts";
import { WHOLE_FOLDER } from "../../lib/client/backup/planning.ts";
import { contextFor } from "../../lib/client/cli/context.ts";
import { restore } from "../../lib/client/restore/restore.ts";
import { serveInProcess, TOKEN } from "../server/in_process.ts";
import { Chance } from "../store/simulation/chance.ts";
import { Scratch, until } from "../support/scratch.ts";
import { describeTree, hardLinksIn } from "../support/trees.ts";
import { RandomEdits } from "../client/restore/random_edits.ts";

const SEED = Number(Deno.env.get("SEED") ?? 1);
const FOLDERS = 20;
/**
 * For each pass, whether the files rest before it. Only then does the client trust what it
 * remembers of them, and so have to notice the next edit without reading.
 */
const RESTS = [true, false, false, true, false];

function stateOf(directory: string) {
  return { tree: describeTree(directory), hardLinks: hardLinksIn(directory) };
}

Deno.test("every restore point of a randomly edited folder comes back exactly", async () => {
  using scratch = new Scratch();
  await using server = await serveInProcess();
  const { signal } = new AbortController();
  const find = () => ({ url: server.url, token: TOKEN });
  const context = contextFor(find, signal, { state: scratch.path("state") });
  const chance = new Chance(SEED);
  const folders = Array.from({ length: FOLDERS }, (_, n) => {
    const root = scratch.mkdir(`in/${n}`);
    return { root, remote: `in/${n}`, edits: new RandomEdits(root, chance) };
  });

  const points = [];
  for (const [pass, rests] of RESTS.entries()) {
    for (const { edits } of folders) {
      if (pass === 0) edits.grow(14);
      edits.change(1 + chance.below(10));
      edits.log.push(`pass ${pass}`);
    }
    const restedAt = Math.ceil(Date.now() / 1000) * 1000 + 50;
    if (rests) await until(() => Date.now() > restedAt, "the second of the last edit to pass");
    for (const { root, remote, edits } of folders) {
      using folder = openFolder(context, root, { as: remote, exclude: [], allowEmpty: true });
      const { restorePoint, leftOut } = await runPass(folder, { paths: WHOLE_FOLDER });
      const story = `SEED=${SEED}, after:\n${edits.log.join("\n").replaceAll(root, "")}`;
      assert.equal(leftOut, 0, story);
      points.push({ remote, at: restorePoint!, expected: stateOf(root), story });
    }
  }

  for (const [n, { remote, at, expected, story }] of points.entries()) {
    const target = scratch.path(`out/${n}`);
    const said: string[] = [];
    const display = { expect() {}, advance() {}, log: (line: string) => said.push(line) };
    try {
      await restore(context, { remote, at, target }, display);
      assert.deepEqual({ said, ...stateOf(target) }, { said: [], ...expected });
    } catch (cause) {
      throw new Error(story, { cause });
    }
  }
});
