import assert from "node:assert/strict";
import { existsSync, statfsSync } from "node:fs";
import { join } from "node:path";
import { assertServes, COOLS_AT_ONCE, MiB, packsOf, upload } from "../e2e/stored.ts";
import { startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { larder } from "./outside.ts";
import { fill, onSmallDisk } from "./small_disk.ts";

Deno.test("pruning frees space on a disk that is really full", (t) =>
  onSmallDisk(import.meta.filename!, async (_, disk) => {
    for (const tier of ["hot", "cold"] as const) {
      for (const filler of ["uploads", "another program"] as const) {
        await t.step(`${tier}, filled by ${filler}`, () => fillAndPrune(disk, tier, filler));
        for (const { name } of [...Deno.readDirSync(disk)]) {
          Deno.removeSync(join(disk, name), { recursive: true });
        }
      }
    }
  }));

async function fillAndPrune(disk: string, tier: "hot" | "cold", filler: string): Promise<void> {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { data: join(disk, "data") });
  const free = () => statfsSync(disk).bavail * statfsSync(disk).bsize;
  const current = new Map<string, Uint8Array>();
  const tryUpload = async (name: string, seed: string, size: number) => {
    const status = await upload(server, name, seededBytes(seed, size));
    if (status === 200) current.set(name, seededBytes(seed, size));
    return status;
  };
  // What stays lies between what goes, so packs must be rewritten and not just removed.
  for (let n = 0; n < 8; n++) {
    assert.equal(await tryUpload(`${n % 2}-changing`, `version ${n}`, MiB), 200);
    assert.equal(await tryUpload(`${n % 2}-stays-${n}`, `stays ${n}`, MiB / 4), 200);
  }
  if (tier === "cold") {
    await server.restart(COOLS_AT_ONCE);
    await until(() => packsOf(server, "hot").length === 0, "every version to be cold");
    await server.restart([]);
  }
  // A new data directory gets this about a second after its first start. On a disk that was full
  // by then, it would be laid after the pruning and hide some of the space that was freed.
  await until(() => existsSync(join(server.data, "reserve")), "the reserve file");
  if (filler === "uploads") {
    for (let n = 0; await tryUpload(`filler-${n}`, `filler ${n}`, MiB) === 200; n++) {
      assert.ok(n < 32);
    }
  } else {
    fill(join(disk, "filler"));
  }
  assert.equal(await tryUpload("more", "more", MiB), 507);

  const before = free();
  assert.match(await larder(scratch, server, "prune", "--keep", "all=0s"), /Removed 6 versions/);
  // Six went. The margin is for the catalog's log and the new journal.
  assert.ok(free() - before >= 5 * MiB, `${before} bytes were free, and now ${free()}`);
  assert.equal(await tryUpload("more", "more", MiB), 200);
  await server.restart([]);
  for (const [name, bytes] of current) await assertServes(server, name, bytes);
  assert.match(await larder(scratch, server, "verify"), /nothing is damaged/);
}
