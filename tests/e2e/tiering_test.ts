import assert from "node:assert/strict";
import { jsonLines, runClient, startServer } from "../support/processes.ts";
import { Scratch, until } from "../support/scratch.ts";
import { assertSameTree } from "../support/trees.ts";
import {
  assertServes,
  COOLS_AT_ONCE,
  digest,
  filesOn,
  MiB,
  seededText,
  statusOf,
  untilAllIsCold,
  upload,
} from "./stored.ts";

Deno.test("files that nobody reads", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const big = seededText("big", 5 * MiB);
  scratch.write("f/big", big);
  scratch.write("f/copy", big);
  scratch.write("f/small", "small");
  const larder = async (...args: string[]) => {
    const { code, stdout, stderr } = await runClient(scratch, server, args);
    assert.equal(code, 0, stderr);
    return stdout;
  };
  const page = async () => await (await server.fetch("/list/f")).text();
  const headers = async () => {
    const { headers } = await server.fetch("/download/f/big", { method: "HEAD" });
    return ["etag", "last-modified", "content-length"].map((name) => headers.get(name));
  };
  await larder("sync", "f", "--as", "f", "--once");

  await t.step("cool, and only their tier looks different", async () => {
    const before = { files: await filesOn(server), page: await page(), headers: await headers() };
    assert.equal(before.page.match(/"badge hot"/g)?.length, 3);
    await server.restart(COOLS_AT_ONCE);
    await untilAllIsCold(server);
    assert.deepEqual(
      jsonLines(await larder("ls", "f", "--json")),
      before.files.map((file) => ({ ...file, tier: "cold" })),
    );
    assert.equal(await page(), before.page.replaceAll('badge hot">hot<', 'badge cold">cold<'));
    assert.deepEqual(await headers(), before.headers);
    assert.match(await larder("ls", "f"), /5(\.0)? MiB +cold +f\/big\n/);
  });

  await t.step("show in status with what was saved", async () => {
    const cold = `${server.data}/cold`;
    const onDisk = [...Deno.readDirSync(cold)].reduce(
      (sum, { name }) => sum + Deno.statSync(`${cold}/${name}`).size,
      0,
    );
    assert.equal((await statusOf(server)).storage!.storedBytes, onDisk);
    const text = await larder("status");
    assert.match(text, /original 10(\.0)? MiB, stored 2\.\d+ MiB \(0 B hot, 2\.\d+ MiB cold\)/);
    assert.match(text, /deduplication saved 5(\.0)? MiB, compression saved 2\.\d+ MiB/);
    assert.match(text, /no damage known; not yet scrubbed/);
  });

  await t.step("stay cold through a restore, and are rewarmed by a download", async () => {
    await server.restart();
    await larder("restore", "f", "out");
    assertSameTree(scratch.path("out"), scratch.path("f"));
    await assertServes(server, "f/small", new TextEncoder().encode("small"));
    // Files are rewarmed in turn, so any that the restore had asked for would be hot by then.
    const tiers = async () => (await filesOn(server)).map(({ tier }) => tier);
    await until(async () => (await tiers())[2] === "hot", "the small file to be hot");
    assert.deepEqual(await tiers(), ["cold", "cold", "hot"]);
  });

  await t.step("give a range and the whole while they are cold", async () => {
    const [from, to] = [3 * MiB + 1, 4.5 * MiB];
    const range = `bytes=${from}-${to - 1}`;
    const part = await server.fetch("/download/f/big", { headers: { range } });
    assert.equal(part.status, 206);
    assert.equal(digest(await part.bytes()), digest(big.subarray(from, to)));
    await until(async () => (await filesOn(server))[0].tier === "hot", "the big file to be hot");
    await server.restart(COOLS_AT_ONCE);
    await untilAllIsCold(server);
    await assertServes(server, "f/big", big);
  });
});

Deno.test("a download gets one whole version while its file cools, rewarms and changes", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { args: COOLS_AT_ONCE });
  // Larger than the sockets' buffers, so that the server is still reading when the reader waits.
  const versions = [seededText(0, 12 * MiB), seededText(1, MiB), seededText(2, MiB)];
  const digests = versions.map(digest);
  const begin = async () => {
    const response = await server.fetch("/download/file");
    assert.equal(response.status, 200);
    return async () => digests.indexOf(digest(await response.bytes()));
  };
  const download = async () => (await begin())();

  assert.equal(await upload(server, "file", versions[0]), 200);
  const [begunHot, outlastsAll] = [await begin(), await begin()];
  await untilAllIsCold(server);
  const begunCold = await begin();
  assert.deepEqual(await Promise.all([begunHot(), download()]), [0, 0]);
  for (const next of [1, 2]) {
    let isStored = false;
    const keepDownloading = async () => {
      do assert.ok([next - 1, next].includes(await download())); while (!isStored);
    };
    const [status] = await Promise.all([
      upload(server, "file", versions[next]).finally(() => isStored = true),
      keepDownloading(),
      keepDownloading(),
    ]);
    assert.deepEqual([status, await download()], [200, next]);
  }
  assert.equal(await begunCold(), 0);
  await untilAllIsCold(server);
  assert.deepEqual([await outlastsAll(), await download()], [0, 2]);
});
