/** How much each recent commit changed in a folder: enough to rule out a mass change cheaply. */

import { HOUR } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Database } from "../../system/sqlite.ts";
import { tryWrite } from "./marks.ts";

/** The guard's hour, and as long again for it to come to a verdict. */
const KEPT_MS = 2 * HOUR;

export class Turnover {
  constructor(private readonly db: Database) {}

  /** `replaced` counts files with a new version of any kind, `gained` those added less those deleted. */
  add(folder: TreePath, time: number, counts: { replaced: number; gained: number }): void {
    // What follows the last restore point before then stays: it gives the folder's size at that point.
    const forget = `DELETE FROM turnover WHERE folder = ?1
      AND time < (SELECT max(time) FROM points WHERE folder = ?1 AND time < ?2)`;
    this.db.run(forget, folder, time - KEPT_MS);
    const add = `INSERT INTO turnover (folder, time, replaced, gained) VALUES (?1, ?2, ?3, ?4)
      ON CONFLICT DO UPDATE SET replaced = replaced + ?3, gained = gained + ?4`;
    this.db.run(add, folder, time, counts.replaced, counts.gained);
  }

  lastReplacement(folder: TreePath): number | undefined {
    const sql =
      "SELECT time FROM turnover WHERE folder = ? AND replaced ORDER BY time DESC LIMIT 1";
    return this.db.value(sql, folder);
  }

  /** From a moment on: how many files were replaced, and when the first was. */
  replacedFrom(folder: TreePath, from: number): { count: number; first: number } {
    const sql = `SELECT total(replaced) AS count, min(time) AS first FROM turnover
      WHERE folder = ? AND time >= ? AND replaced`;
    return this.db.get(sql, folder, from)!;
  }

  /** The fewest and the most files that a folder has held after a moment. It has `files` now. */
  fileCounts(folder: TreePath, after: number, files: number): { fewest: number; most: number } {
    const sql = `SELECT ?3 - max(0, coalesce(max(later), 0)) AS fewest,
        ?3 - min(0, coalesce(min(later), 0)) AS most
      FROM (SELECT sum(gained) OVER (ORDER BY time DESC) AS later
        FROM turnover WHERE folder = ?1 AND time > ?2)`;
    return this.db.get(sql, folder, after, files)!;
  }

  /** Changes up to this moment belong to a mass change that has been reported. */
  reportedUntil(folder: TreePath): number {
    return this.db.value<number>("SELECT until FROM reported_changes WHERE folder = ?", folder) ??
      0;
  }

  setReportedUntil(folder: TreePath, until: number): void {
    const sql = "INSERT OR REPLACE INTO reported_changes (folder, until) VALUES (?, ?)";
    tryWrite(this.db, () => this.db.run(sql, folder, until));
  }
}
