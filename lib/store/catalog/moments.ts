/** Which tree a moment shows, once pruning has thinned out the history around it. */
import { hash } from "node:crypto";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import { isoTime } from "../../core/times.ts";
import type { Database } from "../../system/sqlite.ts";
import { FolderTable } from "./folders.ts";
import { LAST_PURGE, Marks } from "./marks.ts";
import { Table } from "./sql.ts";

/** For each thinned folder, its nearest restore point that is not later than `?1`, or 0. */
const THINNED = `SELECT folder, until,
    coalesce((SELECT max(time) FROM points WHERE folder = t.folder AND time <= ?1), 0) AS point
  FROM thinned t WHERE until > ?1`;

/**
 * Between two kept restore points, some versions remain and some do not, which would show a tree
 * that never was. Such a moment therefore stands for the restore point before it.
 */
export class Moment extends Table {
  /** As a stamp, like all that `of` gives. */
  readonly asked: number;
  readonly #thinned: { folder: TreePath; point: number; until: number }[];

  constructor(db: Database, private readonly time: number) {
    super(db);
    this.asked = this.labels.stampAt(time);
    this.#thinned = time === Infinity ? [] : db.all(THINNED, this.asked);
  }

  /** Changes whenever the tree that this moment shows below a path may have. */
  view(path: TreePath): string {
    const shown = this.of(path);
    const below = new Moment(this.db, this.labels.timeOf(shown)).#thinned
      .filter(({ folder }) => folder === ROOT ? !this.#isSynced(path) : isWithin(folder, path))
      .filter(({ folder, point }) => folder === ROOT || point !== shown)
      .map(({ folder, point, until }) => [folder, folder === ROOT ? until : point]);
    return hash("sha256", JSON.stringify([shown, below, new Marks(this.db).get(LAST_PURGE)])).slice(
      0,
      16,
    );
  }

  #isSynced(path: TreePath): boolean {
    return new FolderTable(this.db).paths().some((folder) => isWithin(path, folder));
  }

  of(path: TreePath): number {
    if (this.#thinned.length === 0) return this.asked;
    const points = this.#thinned
      .filter(({ folder }) => folder !== ROOT && isWithin(path, folder))
      .map(({ point }) => point);
    return points.length > 0 ? Math.max(...points) : this.asked;
  }

  /** The first moment after this one that is still shown exactly at a path. */
  nextKept(path: TreePath): number {
    const sql = "SELECT min(time) FROM points WHERE folder = ? AND time > ?";
    const stamps = this.#thinned.filter(({ folder }) => folder !== ROOT && isWithin(path, folder))
      .map(({ folder, until }) => this.db.value<number>(sql, folder, this.asked) ?? until);
    return this.labels.timeOf(Math.min(...stamps));
  }

  /** What to tell someone who asked for this moment at a path, if it is not shown exactly. */
  notice(path: TreePath): string | undefined {
    if (this.#thinned.length === 0) return undefined;
    const pruned = `The history at ${isoTime(this.time)} has been pruned.`;
    const shown = this.of(path);
    if (shown === 0) return `${pruned} No restore point before it is kept.`;
    if (shown < this.asked) {
      return `${pruned} This is the restore point before it, ${this.labels.iso(shown)}.`;
    }
    return this.#isSynced(path) ? undefined : `${pruned} This is the nearest kept state before it.`;
  }
}
