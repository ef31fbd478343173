import assert from "node:assert/strict";
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { jsonLines, runClient, startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";

Deno.test("a deleted file can be found, listed and fetched", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  async function run(...args: string[]): Promise<string> {
    const { code, stdout, stderr } = await runClient(scratch, server, args);
    assert.equal(code, 0, stderr);
    return stdout;
  }
  const folder = scratch.mkdir("docs");
  mkdirSync(`${folder}/old/deep`, { recursive: true });
  writeFileSync(`${folder}/old/deep/Tax 5%+&#.txt`, "owed");
  for (let i = 0; i < 300; i++) writeFileSync(`${folder}/note${i}`, "");
  await run("sync", folder, "--once", "--as", "pc");
  rmSync(`${folder}/old`, { recursive: true });
  await run("sync", folder, "--once", "--as", "pc");

  const path = "pc/old/deep/Tax 5%+&#.txt";
  const [found, ...others] = jsonLines(await run("find", "tax 5%+&#", "--json"));
  assert.deepEqual([found.path, found.kind, found.lastContent.size], [path, "deleted", 4]);
  assert.deepEqual(others, []);
  assert.equal(await run("get", path, "-", "--version", `${found.lastContent.version}`), "owed");
  assert.match(await run("find", "x", "--in", "pc/old"), /deleted .*Tax.*\(was 4 B, version \d+\)/);
  assert.equal(jsonLines(await run("find", "NOTE", "--json")).length, 300);
  const mistyped = await runClient(scratch, server, ["find", "tax", "--in", "pc/odl"]);
  assert.match(mistyped.stderr, /There is nothing at/);

  const listed = jsonLines(await run("ls", "pc/old", "--deleted", "--recursive", "--json"));
  assert.deepEqual(listed.map((entry) => entry.path), ["pc/old", "pc/old/deep", path]);
});
