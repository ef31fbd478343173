import { startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { assertIdentical, larder } from "./outside.ts";

// rsync -H compares only the links among the names that it is given, as a backup of the folder must.
for (const folder of ["/usr/share", "/usr/bin"]) {
  Deno.test(`${folder} comes back identical`, async () => {
    using scratch = new Scratch();
    await using server = await startServer(scratch);
    await larder(scratch, server, "sync", folder, "--as", "system", "--once");
    await larder(scratch, server, "restore", "system", "restored");
    await assertIdentical(scratch, folder, scratch.path("restored"));
  });
}
