import assert from "node:assert/strict";
import { jsonLines, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, until } from "../support/scratch.ts";
import { assertIdentical, larder } from "./outside.ts";

const FILES = 20_000;

Deno.test("a burst of 20,000 files in new directories arrives whole", async () => {
  using scratch = new Scratch();
  scratch.write("folder/first", "there before the burst");
  await using server = await startServer(scratch);
  await using client = spawnClient(scratch, server, ["sync", "folder", "--as", "folder"]);
  const folderStatus = async () => (await (await server.fetch("/api/v1/status")).json()).folders[0];
  // After the first pass, only watching can find the files.
  await until(async () => (await folderStatus())?.lastPass, "the first pass");

  for (let i = 0; i < FILES; i++) {
    scratch.write(`folder/new/${Math.floor(i / 1000)}/${Math.floor(i / 50)}/${i}`, `file ${i}`);
  }
  await until(async () => (await folderStatus()).files === FILES + 1, "every file");
  // A directory's own time may follow its files.
  await until(async () => {
    const listing = await larder(scratch, server, "ls", "folder", "--recursive", "--json");
    return jsonLines<{ path: string; mtime: string }>(listing)
      .every(({ path, mtime }) =>
        Deno.lstatSync(scratch.path(path)).mtime!.toISOString() === mtime
      );
  }, "every modification time");
  assert.equal(await client.stop(), 0);

  await larder(scratch, server, "restore", "folder", "restored");
  await assertIdentical(scratch, scratch.path("folder"), scratch.path("restored"));
});
