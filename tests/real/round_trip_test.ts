import { startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { assertIdentical, larder, run, writeBigFile } from "./outside.ts";

Deno.test("/usr/include comes back identical from a restarted server", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  await larder(scratch, server, "sync", "/usr/include", "--as", "include", "--once");
  await server.restart();
  await larder(scratch, server, "restore", "include", "restored");
  await assertIdentical(scratch, "/usr/include", scratch.path("restored"));
});

Deno.test("a 2 GiB file comes back identical, by restore and by download", async () => {
  using scratch = new Scratch();
  const source = writeBigFile(scratch, "folder/big", 2048);
  await using server = await startServer(scratch);
  await larder(scratch, server, "sync", "folder", "--as", "folder", "--once");

  await larder(scratch, server, "restore", "folder", "restored");
  await run(scratch, "cmp", source, "restored/big");
  Deno.removeSync(scratch.path("restored/big"));

  const url = `${server.url}/download/folder/big`;
  await run(scratch, "curl", "-fsS", "-u", `:${server.token}`, "-o", "downloaded", url);
  await run(scratch, "cmp", source, "downloaded");
});
