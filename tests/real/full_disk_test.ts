/** Runs itself again in a mount namespace of its own, where it has a small disk to fill. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { assertServes, COOLS_AT_ONCE, MiB, untilAllIsCold, upload } from "../e2e/stored.ts";
import { spawnClient, startServer } from "../support/processes.ts";
import { type Scratch, seededBytes, until } from "../support/scratch.ts";
import { assertSameTree } from "../support/trees.ts";
import { larder } from "./outside.ts";
import { fill, onSmallDisk } from "./small_disk.ts";

Deno.test("a server on a disk that is really full", (t) =>
  onSmallDisk(import.meta.filename!, (scratch, disk) => fillAndFree(t, scratch, disk)));

async function fillAndFree(t: Deno.TestContext, scratch: Scratch, disk: string): Promise<void> {
  const data = join(disk, "data");
  const filler = join(disk, "filler");
  await using server = await startServer(scratch, { data, args: COOLS_AT_ONCE });
  const sync = ["sync", "f", "--as", "f", "--once"];
  const stored = new Map<string, Uint8Array>();
  const add = (path: string, size: number) => {
    stored.set(path, seededBytes(path, size));
    scratch.write(path, stored.get(path)!);
  };
  const tryUpload = async (name: string) => {
    const status = await upload(server, name, seededBytes(name, MiB));
    if (status === 200) stored.set(name, seededBytes(name, MiB));
    return status;
  };
  const health = async () => {
    const response = await server.fetch("/health");
    return { ...await response.json(), status: response.status };
  };
  const assertReadsGoOn = async () => {
    for (const [path, bytes] of stored) await assertServes(server, path, bytes);
    await larder(scratch, server, "restore", "f", "out");
    assertSameTree(scratch.path("out"), scratch.path("f"));
    Deno.removeSync(scratch.path("out"), { recursive: true });
    assert.match(await (await server.fetch("/list/f")).text(), /first/);
    await larder(scratch, server, "status");
    assert.match(await larder(scratch, server, "verify"), /nothing is damaged/);
  };
  const assertOnlyReadsGoOn = async () => {
    assert.equal(await tryUpload("refused"), 507);
    const { status, code, message } = await health();
    assert.deepEqual([status, code], [503, "disk-full"]);
    assert.match(message, /disk is full/);
    await assertReadsGoOn();
  };
  const assertSyncWaitsForRoom = async (name: string) => {
    add(`f/${name}`, 2 * MiB);
    await using client = spawnClient(scratch, server, sync);
    await client.waitFor(/The server's disk is full/);
    Deno.removeSync(filler);
    assert.equal((await client.finished()).code, 0, client.stderr);
    await until(async () => (await health()).status === 200, "health");
    assert.equal(await tryUpload(name), 200);
    await assertReadsGoOn();
  };

  add("f/first", MiB);
  await larder(scratch, server, ...sync);
  await untilAllIsCold(server);
  await server.restart([]);

  await t.step("refuses the upload that would take its reserve", async () => {
    Deno.writeFileSync(filler, new Uint8Array(24 * MiB));
    let n = 0;
    while (await tryUpload(`upload-${n}`) === 200) assert.ok(++n < 8);
    assert.ok(n > 0);
    await assertOnlyReadsGoOn();
  });

  await t.step("lets a sync go on once there is room", () => assertSyncWaitsForRoom("second"));

  await t.step("serves reads when another program has taken the last byte", async () => {
    fill(filler);
    await assertOnlyReadsGoOn();
  });

  for (const signal of ["SIGKILL", "SIGTERM"] as const) {
    await t.step(`starts on such a disk after ${signal}`, async () => {
      await server.stop(signal);
      fill(filler);
      await server.restart(COOLS_AT_ONCE);
      await assertOnlyReadsGoOn();
    });
  }

  await t.step("takes backups and cools again once there is room", async () => {
    fill(filler);
    await assertSyncWaitsForRoom("third");
    await untilAllIsCold(server);
    await assertReadsGoOn();
  });
}
