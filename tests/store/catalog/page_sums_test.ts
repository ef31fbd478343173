import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { PageSums } from "../../../lib/store/catalog/page_sums.ts";
import { LOG_PAGES, openCatalogFile } from "../../../lib/store/catalog/schema.ts";
import { realDisk } from "../../../lib/system/disk.ts";
import { Scratch } from "../../support/scratch.ts";
import { flipByte } from "../../support/store.ts";
import { Chance } from "../simulation/chance.ts";

function watched(cleanup) {
  const scratch = cleanup.use(new Scratch());
  const path = scratch.path("catalog.db");
  const db = openCatalogFile(path);
  const sums = cleanup.use(new PageSums(realDisk(scratch.path()), db));
  cleanup.use(db).exec("CREATE TABLE t (n INTEGER PRIMARY KEY, text, filler)");
  const put = (n, text, size = 0) =>
    db.transaction(() => db.run("REPLACE INTO t VALUES (?, ?, randomblob(?))", n, text, size));
  return { db, sums, path, put };
}

Deno.test("no mix of writes, rollbacks, checkpoints and shrinking looks like rot", async () => {
  using cleanup = new DisposableStack();
  const { db, sums, put } = watched(cleanup);
  const chance = new Chance(1);
  const steps = [
    () => put(chance.below(30), "x", chance.pick([10, 5000, 300_000])),
    () => put(chance.below(30), "x", chance.pick([10, 5000, 300_000])),
    () => db.run("DELETE FROM t WHERE n % 3 = ?", chance.below(3)),
    () => db.exec("BEGIN; REPLACE INTO t VALUES (1, '', randomblob(90000)); ROLLBACK"),
    () => db.exec("PRAGMA incremental_vacuum(50)"),
    () => db.checkpoint(chance.pick(["PASSIVE", "TRUNCATE"])),
  ];
  db.exec("PRAGMA cache_size = 10");
  for (let step = 0; step < 300; step++) {
    chance.pick(steps)();
    assert.equal(await sums.fault(), undefined, `step ${step}`);
  }
});

Deno.test("the log is still moved into the file once it is long", async () => {
  using cleanup = new DisposableStack();
  const { db, sums, put } = watched(cleanup);
  put(1, "x", 4096 * (LOG_PAGES + 100));
  assert.deepEqual([db.logLength(), await sums.fault()], [0, undefined]);
});

for (const [file, fault] of [["", /page \d+ has changed/], ["-wal", /log has changed/]]) {
  for (const isRewritten of [false, true]) {
    const when = isRewritten ? "after its page was written again" : "at once";
    Deno.test(`a flipped byte in catalog.db${file} is found ${when}`, async () => {
      using cleanup = new DisposableStack();
      const { db, sums, path, put } = watched(cleanup);
      put(1, "needle");
      if (!file) db.checkpoint("TRUNCATE");
      flipByte(path + file, readFileSync(path + file).lastIndexOf("needle"));
      if (isRewritten) {
        db.exec("PRAGMA shrink_memory");
        put(2, "neighbour");
        db.checkpoint("TRUNCATE");
        assert.notEqual(db.value("SELECT text FROM t WHERE n = 1"), "needle");
      }
      assert.match(await sums.fault(), fault);
    });
  }
}
