/** How much each recent commit changed in a folder: enough to rule out a mass change cheaply. */
import { HOUR } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Database } from "../../system/sqlite.ts";

/** The guard's hour, and as long again for it to come to a verdict. */
const KEPT_MS = 2 * HOUR;

export interface Turnover {
  /** Files that got a new version of any kind. */
  replaced: number;
  /** Files added, less files deleted. */
  gained: number;
}

export function noteTurnover(db: Database, folder: TreePath, time: number, of: Turnover): void {
  // What follows the last restore point before then stays: it gives the folder's size at that point.
  const forget = `DELETE FROM turnover WHERE folder = ?1
    AND time < (SELECT max(time) FROM points WHERE folder = ?1 AND time < ?2)`;
  db.run(forget, folder, time - KEPT_MS);
  const add = `INSERT INTO turnover VALUES (?1, ?2, ?3, ?4)
    ON CONFLICT DO UPDATE SET replaced = replaced + ?3, gained = gained + ?4`;
  db.run(add, folder, time, of.replaced, of.gained);
}

/** From a moment on: how many files were replaced, and the fewest and most that the folder held. */
export function turnoverSince(
  db: Database,
  folder: TreePath,
  files: number,
  [baseline, from]: [baseline: number, from: number],
): { replaced: number; fewest: number; most: number } {
  const sql = `SELECT total(iif(time >= ?3, replaced, 0)) AS replaced,
      ?4 - max(0, coalesce(max(later), 0)) AS fewest, ?4 - min(0, coalesce(min(later), 0)) AS most
    FROM (SELECT time, replaced, sum(gained) OVER (ORDER BY time DESC) AS later
      FROM turnover WHERE folder = ?1 AND time > ?2)`;
  return db.get(sql, folder, baseline, from, files)!;
}
