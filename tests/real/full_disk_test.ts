/** Runs itself again in a mount namespace of its own, where it has a small disk to fill. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { assertServes, COOLS_AT_ONCE, MiB, untilAllIsCold, upload } from "../e2e/stored.ts";
import { PROJECT, Running, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { assertSameTree } from "../support/trees.ts";
import { larder, LONG_PATIENCE_MS } from "./outside.ts";

const MOUNT_AND_RUN = 'mount -t tmpfs -o size=32m tmpfs "$SMALL_DISK" && exec "$@"';

Deno.test("a server on a disk that is really full", async (t) => {
  using scratch = new Scratch();
  const disk = Deno.env.get("SMALL_DISK");
  if (disk) return await fillAndFree(t, scratch, disk);
  const test = [Deno.execPath(), "test", "-A", "--no-check", import.meta.filename!];
  const args = ["--map-root-user", "--mount", "sh", "-c", MOUNT_AND_RUN, "sh", ...test];
  const env = { SMALL_DISK: scratch.mkdir("disk") };
  const options = { env, cwd: PROJECT, patienceMs: LONG_PATIENCE_MS };
  const { code, stdout, stderr } = await new Running(scratch, "unshare", args, options).finished();
  assert.equal(code, 0, stdout + stderr);
  assert.match(stdout, /1 passed \(\d+ steps\)/);
});

/** Does what another program might: takes every byte that is left. */
function fill(path: string): void {
  using file = Deno.openSync(path, { create: true, append: true });
  const piece = new Uint8Array(4096);
  assert.throws(() => {
    while (true) file.writeSync(piece);
  }, { code: "ENOSPC" });
}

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
