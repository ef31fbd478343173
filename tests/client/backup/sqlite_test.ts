import assert from "node:assert/strict";
import { copyFileSync, existsSync, readdirSync } from "node:fs";
import { DatabaseSync } from "node:sqlite";
import { runPass } from "../../../lib/client/backup/pass.ts";
import { WHOLE_FOLDER } from "../../../lib/client/backup/planning.ts";
import { Unreadable } from "../../../lib/client/fs/source.ts";
import { Chance } from "../../store/simulation/chance.ts";
import { startServer } from "../../support/processes.ts";
import { Scratch } from "../../support/scratch.ts";
import { clientOf } from "./in_process.ts";

function create(path, mode) {
  const db = new DatabaseSync(path);
  db.exec(`PRAGMA journal_mode = ${mode}; PRAGMA synchronous = OFF; PRAGMA cache_size = 2;
    CREATE TABLE note (tag, body); CREATE INDEX by_tag ON note (tag)`);
  return db;
}

const ADD_TEN =
  `INSERT INTO note SELECT randomblob(20), randomblob(3000) FROM json_each('[0,1,2,3,4,5,6,7,8,9]');`;
const DROP_TEN = "DELETE FROM note WHERE rowid IN (SELECT rowid FROM note ORDER BY tag LIMIT 10)";

function rowsIn(path) {
  using db = new DatabaseSync(path);
  assert.equal(db.prepare("PRAGMA integrity_check").get().integrity_check, "ok");
  return db.prepare("SELECT count(*) AS count FROM note").get().count;
}

Deno.test("an SQLite database", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const client = clientOf(scratch, server);

  for (const mode of ["wal", "delete", "truncate", "persist"]) {
    await t.step(
      `that is written all through a pass comes back whole, in the mode ${mode}`,
      async () => {
        const chance = new Chance(7);
        using db = create(`${scratch.mkdir(mode)}/notes.db`, mode);
        db.exec(ADD_TEN.repeat(20));
        // A transaction is left open with pages spilled, so that only its log can make the file whole.
        const steps = (sql) => ["BEGIN", sql, sql, "COMMIT", "PRAGMA wal_checkpoint"];
        // Each read may bring a write, so unbounded growth would soon leave no quiet moment at all.
        const isFull = () => db.prepare("SELECT count(*) AS count FROM note").get().count >= 400;
        const coming = [];
        const write = () => {
          if (coming.length === 0) coming.push(...steps(isFull() ? DROP_TEN : ADD_TEN));
          db.exec(coming.shift());
        };
        using folder = client.open(mode);
        const { list, open } = Object.getPrototypeOf(folder.source);
        folder.source.list = (path) => (write(), write(), write(), list.call(folder.source, path));
        folder.source.open = (path) => {
          const file = open.call(folder.source, path);
          const read = file?.read.bind(file);
          if (file) file.read = (...args) => (chance.percent(15) && write(), read(...args));
          return file;
        };
        for (let pass = 0; pass < 3; pass++) {
          const summary = await runPass(folder, { paths: WHOLE_FOLDER });
          assert.deepEqual([summary.leftOut, summary.unsettled], [0, 0]);
          await client.restore(`${mode}/notes.db`, `${mode}-${pass}.db`);
          const rows = rowsIn(scratch.path(`${mode}-${pass}.db`));
          assert.ok(rows >= 200 && rows % 20 === 0, `${rows} rows`);
        }
        assert.deepEqual(
          readdirSync(scratch.path("state")).filter((name) => name.includes("copy")),
          [],
        );
      },
    );
  }

  await t.step("is copied again if a commit falls into the middle of a copy", async () => {
    using db = create(`${scratch.mkdir("torn")}/notes.db`, "delete");
    db.exec(ADD_TEN.repeat(20));
    const rewrite = () => db.exec("UPDATE note SET tag = randomblob(20)");
    using folder = client.open("torn");
    const { list, open } = Object.getPrototypeOf(folder.source);
    let isDue = false;
    folder.source.list = (path) => (rewrite(), isDue = true, list.call(folder.source, path));
    folder.source.open = (path) => {
      const isCopy = folder.source.standIns.has(path);
      const file = open.call(folder.source, path);
      if (!file || isCopy) return file;
      const read = file.read.bind(file);
      file.read = (into, position) => {
        if (isDue && position > 0) (isDue = false), rewrite();
        return read(into, position);
      };
      return file;
    };
    await runPass(folder, { paths: WHOLE_FOLDER });
    const summary = await runPass(folder, { paths: WHOLE_FOLDER });
    assert.deepEqual([summary.leftOut, summary.unsettled], [0, 0]);
    await client.restore("torn/notes.db", "torn.db");
    assert.equal(rowsIn(scratch.path("torn.db")), 200);
  });

  /** As a program leaves it that has crashed after deleting all rows. */
  const crashedIn = (directory, { checkpoints }) => {
    copyFileSync(scratch.path("quiet/notes.db"), `${scratch.mkdir("live")}/notes.db`);
    using db = new DatabaseSync(scratch.path("live/notes.db"));
    db.exec(`${checkpoints ? `${ADD_TEN} PRAGMA wal_checkpoint;` : ""} DELETE FROM note`);
    for (const name of ["notes.db", "notes.db-wal"]) {
      copyFileSync(scratch.path("live", name), `${scratch.mkdir(directory)}/${name}`);
    }
  };

  await t.step("is not undone by a newer log beside it", async () => {
    {
      using db = create(`${scratch.mkdir("quiet")}/notes.db`, "wal");
      db.exec(ADD_TEN);
    }
    await client.sync("quiet");
    for (const checkpoints of [true, false]) {
      for (const remote of ["quiet", "quiet/notes.db"]) {
        crashedIn("over", { checkpoints });
        assert.equal((await client.restore(remote, "over")).kept, 1);
        assert.ok(existsSync(scratch.path("over/notes.db-wal")));
        assert.equal((await client.restore(remote, "over", { overwrite: true })).kept, 0);
        assert.match(client.said.at(-1), /Removed "notes.db-wal"/);
        assert.equal(rowsIn(scratch.path("over/notes.db")), 10);
      }
    }
  });

  await t.step(
    "that is restored alone says so if a pass was unfinished, or its log is a gap",
    async () => {
      crashedIn("torn", { checkpoints: true });
      using folder = client.open("torn");
      folder.api.endPass = () => Promise.reject(new Error("killed"));
      await assert.rejects(runPass(folder, { paths: WHOLE_FOLDER }), /killed/);
      delete folder.api.endPass;
      assert.equal((await client.restore("torn/notes.db", "torn-1.db")).gaps[0].unfinished, true);

      scratch.write("torn/notes.db-wal", "changed");
      const open = folder.source.open.bind(folder.source);
      folder.source.open = (path) =>
        path.endsWith("-wal") ? assert.fail(new Unreadable("no")) : open(path);
      await runPass(folder, { paths: WHOLE_FOLDER });
      assert.equal((await client.restore("torn/notes.db", "torn-2.db")).gaps[0].paths.length, 1);
    },
  );

  await t.step("that is kept does not get the backup's log", async () => {
    crashedIn("crashed", { checkpoints: true });
    await client.sync("crashed");
    copyFileSync(scratch.path("quiet/notes.db"), `${scratch.mkdir("own")}/notes.db`);
    assert.equal((await client.restore("crashed", "own")).kept, 2);
    assert.equal(rowsIn(scratch.path("own/notes.db")), 10);
    await client.restore("crashed", "own", { overwrite: true });
    assert.equal(rowsIn(scratch.path("own/notes.db")), 0);
  });
});
