/** A sequence of faults that is too rare for the random lives to meet. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Store } from "../../../lib/store/store.ts";
import { COLD_AFTER, inThisThread, START } from "../../support/store.ts";
import { Chance } from "./chance.ts";
import { checkBytes } from "./checks.ts";
import { CrashingCatalog } from "./crashing_catalog.ts";
import { crashingDisk } from "./crashing_disk.ts";
import { Life } from "./life.ts";
import { CachedDirectory } from "./medium.ts";

/** Both span many pages, so that a failed sync loses some. */
const BYTES = Buffer.alloc(4000, "content");
const LONG_PATH = Array(8).fill("d".repeat(100)).join("/");

async function upload(store: Store, path: string, bytes: Buffer): Promise<void> {
  using incoming = store.ingest.receive("");
  await incoming.write(bytes);
  await incoming.commit([{ path, kind: "file", mtime: 1, ...await incoming.finish() }]);
}

for (const role of ["journal", "hot pack"]) {
  Deno.test(`a kill just after a failed sync of the ${role} loses no later upload`, async () => {
    const [chance, root] = [new Chance(1), new CachedDirectory()];
    using catalog = new CrashingCatalog();
    const open = (life = new Life(chance, () => {})) =>
      Store.open({
        disk: crashingDisk(root, life, () => undefined),
        db: catalog.during(life, () => {}),
        now: () => START,
        log: () => {},
        coldAfter: COLD_AFTER,
        compressor: inThisThread,
      });
    {
      let step = "";
      const life = new Life(chance, (line) => step = line.trim());
      await using store = await open(life);
      await upload(store, "first", Buffer.from("first"));
      life.fails = () => step === `sync ${role}`;
      life.crashAt = `truncate ${role}`;
      await assert.rejects(upload(store, LONG_PATH, BYTES));
      assert.ok(life.crashed);
    }
    {
      await using store = await open();
      await upload(store, "again", BYTES);
    }
    root.losePower(chance);
    catalog.losePower();
    await using store = await open();
    await store.scrubber.verify();
    assert.deepEqual(store.scrubber.verification().notes, []);
    await checkBytes(store, store.tree.entry("again"), BYTES, { rewarm: false });
  });
}
