/** Which tree a moment shows, once pruning has thinned out the history around it. */
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import { isoTime } from "../../core/units.ts";
import type { Database } from "../../system/sqlite.ts";
import { FolderTable } from "./folders.ts";

/** For each thinned folder, its nearest restore point that is not later than `?1`, or 0. */
const THINNED = `SELECT folder,
    coalesce((SELECT max(time) FROM points WHERE folder = t.folder AND time <= ?1), 0) AS point
  FROM thinned t WHERE until > ?1`;

/**
 * Between two kept restore points, some versions remain and some do not, which would show a tree
 * that never was. Such a moment therefore stands for the restore point before it.
 */
export class Moment {
  readonly #thinned: { folder: TreePath; point: number }[];

  constructor(private readonly db: Database, readonly asked: number) {
    this.#thinned = asked === Infinity ? [] : db.all(THINNED, asked);
  }

  of(path: TreePath): number {
    if (this.#thinned.length === 0) return this.asked;
    const points = this.#thinned
      .filter(({ folder }) => folder !== ROOT && isWithin(path, folder))
      .map(({ point }) => point);
    return points.length > 0 ? Math.max(...points) : this.asked;
  }

  /** What to tell someone who asked for this moment at a path, if it is not shown exactly. */
  notice(path: TreePath): string | undefined {
    if (this.#thinned.length === 0) return undefined;
    const pruned = `The history at ${isoTime(this.asked)} has been pruned.`;
    const shown = this.of(path);
    if (shown === 0) return `${pruned} No restore point before it is kept.`;
    if (shown < this.asked) {
      return `${pruned} This is the restore point before it, ${isoTime(shown)}.`;
    }
    const isSynced = new FolderTable(this.db).paths().some((folder) => isWithin(path, folder));
    return isSynced ? undefined : `${pruned} This is the nearest kept state before it.`;
  }
}
