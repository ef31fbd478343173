/** Where a restore point, or a moment between two, is not a state that its folder had. */
import { isWithin, type TreePath } from "../../core/paths.ts";
import type { FolderGaps, LeftOut } from "../../core/protocol.ts";
import { sqlWithin } from "../../system/sqlite.ts";
import { FolderTable, PointTable } from "./folders.ts";
import { Moment } from "./moments.ts";
import { Table, WITH_PATH } from "./sql.ts";

export interface Gap extends LeftOut {
  path: TreePath;
}

/** The gaps of the point at a time in the folder `?1` that lie at, below or above the path `?3`. */
function sqlGapsAt(time: string): string {
  return `SELECT path, reason FROM point_gaps g WHERE folder = ?1 AND g.time = ${time}
    AND (${sqlWithin("path", 3)} OR instr(?3, path || '/') = 1)`;
}

const LAST_WHOLE = `SELECT time FROM points p WHERE folder = ?1 AND time <= ?2
  AND NOT EXISTS (${sqlGapsAt("p.time")}) ORDER BY time DESC LIMIT 1`;
/** Whether sync stored anything in the directory `?1` after one stamp and up to another. */
const HAS_CHANGES = `SELECT 1 FROM versions v ${WITH_PATH}
  WHERE v.time > ?2 AND v.time <= ?3 AND v.synced AND ${sqlWithin("d.path", 1)}
  ORDER BY v.time DESC LIMIT 1`;

export class PointGaps extends Table {
  /** In the order of their paths. */
  of(folder: TreePath, point: number): Gap[] {
    const sql = "SELECT path, reason FROM point_gaps WHERE folder = ? AND time = ? ORDER BY path";
    return this.db.all<Gap>(sql, folder, point).map((row) => ({ ...row }));
  }

  /** What concerns a path at a moment: in the folder that holds it, and in those that it holds. */
  at(path: TreePath, time = Infinity): FolderGaps[] {
    const points = new PointTable(this.db);
    const heads = new Map(new FolderTable(this.db).all().map((each) => [each.path, each.head]));
    const all = [...new Set([...points.folders(), ...heads.keys()])].sort();
    const related = all.filter((folder) => isWithin(path, folder) || isWithin(folder, path));
    const moment = new Moment(this.db, time);
    const found = related.map((folder) => {
      const within = isWithin(path, folder) ? path : folder;
      const until = moment.of(within);
      const point = points.before(folder, until + 1, 1).at(0)?.time ?? 0;
      return { folder, within, until, point, began: point || heads.get(folder) || 0 };
    });
    return found.flatMap(({ folder, within, until, point, began }) => {
      // A claim ends those that overlap it, and their last points then say nothing of the path.
      const isReplaced = found.some((other) =>
        other.began > began && other.began <= until && isWithin(within, other.folder)
      );
      if (isReplaced) return [];
      const last = Math.min(until, heads.get(folder) ?? until);
      const unfinished = last > point &&
        this.db.get(HAS_CHANGES, within, point, last) !== undefined;
      const paths = this.db.all<Gap>(`${sqlGapsAt("?2")} ORDER BY path`, folder, point, within);
      if (!unfinished && paths.length === 0) return [];
      const whole = this.db.value<number>(LAST_WHOLE, folder, until, within);
      return { folder, unfinished, paths, lastWhole: whole ? this.labels.iso(whole) : null };
    });
  }
}
