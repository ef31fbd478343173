import assert from "node:assert/strict";
import { assertServes, damage, statusOf } from "../e2e/stored.ts";
import { runClient, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { larder } from "./outside.ts";

// It is here because it waits for the pass that an idle client makes twice a minute.
Deno.test("a watching sync heals a damaged file though nothing in its folder changes", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const content = seededBytes(1, 5000);
  scratch.write("f/file", content);
  const written = Date.now();
  await until(() => Date.now() > written + 1100, "the file to be too old for a second reading");
  await using watching = spawnClient(scratch, server, ["sync", "f", "--as", "f", "--settle", "0s"]);
  await watching.waitFor(/Watching/);
  damage(server, "hot", content, 0);
  assert.equal((await runClient(scratch, server, ["verify"])).code, 1);
  await until(async () => (await statusOf(server)).damagedVersions === 0, "the healing");
  await larder(scratch, server, "verify");
  await assertServes(server, "f/file", content);
});
