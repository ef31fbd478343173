import assert from "node:assert/strict";
import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { Catalog } from "../../../lib/store/catalog/catalog.ts";
import { openCatalogFile } from "../../../lib/store/catalog/schema.ts";
import { Database } from "../../../lib/system/sqlite.ts";
import { chunkOf } from "../../support/store.ts";
import { PROJECT } from "../../support/running.ts";
import { Scratch } from "../../support/scratch.ts";

function layoutOf(db) {
  return db.column(`SELECT t.name || '.' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c
    WHERE t.type = 'table' ORDER BY 1`);
}

Deno.test("a catalog of format 1 gets today's tables, and keeps what only it knows", () => {
  using scratch = new Scratch();
  const path = scratch.path("old.db");
  copyFileSync(join(PROJECT, "tests/fixtures/format-1/data/catalog.db"), path);
  {
    using old = new Database(path);
    old.run("INSERT INTO sessions VALUES (?, 'anna', 2)", chunkOf("secret").id);
    old.run("INSERT INTO alerts VALUES (?)", '{"state":"dismissed"}');
    old.run("INSERT OR REPLACE INTO notes VALUES ('pruned', 7)");
  }
  using db = openCatalogFile(path);
  using fresh = openCatalogFile(scratch.path("new.db"));
  assert.deepEqual(layoutOf(db), layoutOf(fresh));
  const { alerts, sessions, marks } = new Catalog(db);
  assert.equal(sessions.find("secret", 1), "anna");
  assert.deepEqual(alerts.unrecorded(), [{ state: "dismissed" }]);
  assert.equal(marks.get("pruned"), 7);
});
