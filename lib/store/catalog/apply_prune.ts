/** How a `prune` record changes the catalog. */
import type { Kind } from "../../core/metadata.ts";
import { isWithin, type TreePath } from "../../core/paths.ts";
import { type Database, sqlWithin } from "../../system/sqlite.ts";
import type { PruneRecord } from "../formats/journal_records.ts";
import { emptyIndex, type Named, unindex } from "./search_index.ts";

interface Removed {
  entry: number;
  dir: number;
  kind: Kind;
  size: number;
  current: number;
}

const VERSION = `SELECT v.entry, e.dir, v.kind, v.size,
    NOT EXISTS (SELECT 1 FROM versions WHERE entry = v.entry AND time > v.time) AS current
  FROM versions v JOIN entries e ON e.id = v.entry WHERE v.id = ?`;

export function applyPrune(db: Database, record: PruneRecord): void {
  const { time, points = [], thinned = [], versions = [], purging } = record;
  for (const point of points) db.run("DELETE FROM points WHERE folder = ? AND time = ?", ...point);
  for (const mark of thinned) {
    const sql = `INSERT INTO thinned VALUES (?1, ?2)
      ON CONFLICT DO UPDATE SET until = max(until, ?2)`;
    db.run(sql, ...mark);
  }
  const gone = versions.flatMap((id) => removeVersion(db, id) ?? []);
  if (purging === undefined) return unindex(db, gone);
  emptyIndex(db);
  for (const table of ["points", "thinned", "reports"]) {
    db.run(`DELETE FROM ${table} WHERE ${sqlWithin("folder", 1)}`, purging);
  }
  db.run(`DELETE FROM folders WHERE ${sqlWithin("path", 1)}`, purging);
  // The folder's client must not go on believing that the server has these files.
  for (const folder of db.column<TreePath>("SELECT path FROM folders")) {
    if (isWithin(purging, folder)) {
      db.run("UPDATE folders SET head = ? WHERE path = ?", time, folder);
    }
  }
}

/** Gives the entry if that went too. */
function removeVersion(db: Database, id: number): Named | undefined {
  const version = db.get<Removed>(VERSION, id);
  if (!version) return;
  const { entry, dir, size, current } = version;
  const recount = ({ kind, size }: Pick<Removed, "kind" | "size">, sign: number): void =>
    void db.run(
      `UPDATE dirs SET bytes = bytes + ?1 * ?2, live = live + ?1 * (?3 != 'deleted'),
        files = files + ?1 * (?3 = 'file') WHERE id = ?4`,
      ...[sign, size, kind, dir],
    );
  db.run("DELETE FROM versions WHERE id = ?", id);
  db.run("UPDATE dirs SET original = original - ? WHERE id = ?", size, dir);
  // Its chunk list stays until no download reads it.
  if (size > 0) db.run("INSERT INTO retired VALUES (?)", id);
  if (!current) return;
  recount(version, -1);
  const newest = "SELECT kind, size FROM versions WHERE entry = ? ORDER BY time DESC LIMIT 1";
  const earlier = db.get<Removed>(newest, entry);
  if (earlier) return void recount(earlier, +1);
  const gone = db.get<Named>("DELETE FROM entries WHERE id = ? RETURNING id, name", entry);
  db.run(
    "DELETE FROM dirs WHERE id = ?1 AND NOT EXISTS (SELECT 1 FROM entries WHERE dir = ?1)",
    dir,
  );
  return gone;
}
