import assert from "node:assert/strict";
import { LongZip } from "../../lib/server/zip/long_zip.ts";
import { startServer, type TestServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { larder, MiB, run } from "./outside.ts";

async function syncAndZip(scratch: Scratch, server: TestServer): Promise<void> {
  await larder(scratch, server, "sync", scratch.path("source"), "--once");
  const header = `Authorization: Bearer ${server.token}`;
  await run(scratch, "curl", "-fsS", "-H", header, "-o", "all.zip", `${server.url}/download/`);
}

Deno.test("unzip restores the modes, times and links in a folder's ZIP", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const files = {
    old: [0o600, 86_401],
    テスト: [0o755, 1_700_000_001],
    late: [0o444, 4_102_444_801],
  };
  for (const [name, [mode, time]] of Object.entries(files)) {
    const path = scratch.write(`source/${name}`, name);
    Deno.chmodSync(path, mode);
    Deno.utimeSync(path, time, time);
  }
  Deno.chmodSync(scratch.mkdir("source/empty"), 0o750);
  Deno.symlinkSync("nowhere", scratch.path("source/dangling"));
  Deno.symlinkSync(".", scratch.path("source/self"));
  await syncAndZip(scratch, server);
  await run(scratch, "env", "LC_ALL=C.UTF-8", "TZ=Asia/Tokyo", "unzip", "-q", "all.zip");
  const copy = (await run(scratch, "find", "larder", "-name", "source")).trim();
  const format = ["-type", "l", "-printf", "%P %l\\n", "-o", "-printf", "%P %y %m %Ts\\n"];
  const list = async (top: string) =>
    (await run(scratch, "find", top, ...format)).split("\n").sort();
  assert.deepEqual(await list(copy), await list("source"));
});

Deno.test("unzip -t passes on a 4.1 GiB file and then small ones", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  Deno.truncateSync(scratch.write("source/big", ""), 4200 * MiB);
  for (let i = 0; i < 200; i++) scratch.write(`source/small-${i}`, `after ${i}`);
  await syncAndZip(scratch, server);
  assert.match(await run(scratch, "unzip", "-tq", "all.zip"), /^No errors/);
  assert.match(await run(scratch, "unzip", "-l", "all.zip"), /4404019200 .*\/big\n.*\/small-0\n/);
  assert.equal(await run(scratch, "unzip", "-p", "all.zip", "*/small-99"), "after 99");
});

Deno.test("unzip reads a ZIP of more entries than 16 bits can count", async () => {
  using scratch = new Scratch();
  using file = Deno.createSync(scratch.path("many.zip"));
  using zip = new LongZip((bytes) => Promise.resolve(void file.writeSync(bytes)));
  for (let i = 0; i < 66_000; i++) await zip.add(`file-${i}`, undefined, {});
  await zip.finish();
  assert.match(await run(scratch, "unzip", "-tq", "many.zip"), /^No errors/);
  assert.match(await run(scratch, "zipinfo", "-t", "many.zip"), /^66000 files/);
});
