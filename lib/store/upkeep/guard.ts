import { HOUR, MINUTE, SECOND } from "../../core/limits.ts";
import { nameOf, type TreePath } from "../../core/paths.ts";
import { TaskQueue } from "../../core/scheduling.ts";
import { counted, quoted, shellWord } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import { sqlWithin } from "../../system/sqlite.ts";
import { turnoverSince } from "../catalog/turnover.ts";
import type { StoreParts } from "../recovery/start.ts";
import type { Alerts } from "../services/alerts.ts";
import type { Folder, Folders } from "../services/folders.ts";
import type { Points } from "../services/points.ts";
import { type Losses, lossesSince } from "./losses.ts";

const WINDOW_MS = HOUR;
const MIN_FILES = 100;
/** A deletion may be half of a move. So long is the other half awaited. */
const MOVE_MS = { afterPass: 5 * SECOND, afterCommit: 2 * MINUTE, atMost: 15 * MINUTE };
/** A change that has come this share of the way keeps its restore points from being pruned. */
const HOLD_SHARE = 0.25;

/** The hour that ends with a folder's last loss, and the restore points to compare it with. */
interface Window {
  from: number;
  last: number;
  points: number[];
}

/** Notices a mass change. All that it goes by is in the catalog, so a restart hides nothing. */
export class Guard {
  readonly #runs = new TaskQueue();
  /** The last commit of each folder that was found harmless. */
  readonly #cleared = new Map<TreePath, number>();
  /** Folders with deletions that may yet prove to be moves. */
  readonly #suspected = new Map<TreePath, { from: number; last: number; head: number }>();

  constructor(
    private readonly parts: StoreParts,
    private readonly folders: Folders,
    private readonly points: Points,
    private readonly alerts: Alerts,
  ) {}

  /** Gives the moment at which it must look again, even if nothing happens. */
  check(): Promise<number> {
    return this.#runs.run(async () => {
      this.#closeSettled();
      let next = Infinity;
      for (const folder of this.folders.all()) next = Math.min(next, await this.#judge(folder));
      return next;
    });
  }

  /** The oldest restore point that a mass change under way would need. Later ones must stay too. */
  neededFrom(folder: TreePath): number | undefined {
    const window = this.#window(folder, this.parts.now());
    if (!window || !this.#mayReach(folder, window, HOLD_SHARE)) return undefined;
    const first = "SELECT min(time) FROM turnover WHERE folder = ? AND time >= ? AND replaced";
    const began = this.parts.db.value<number>(first, folder, window.from)!;
    return window.points.findLast((time) => time < began) ?? window.points[0];
  }

  async #judge({ path, head }: Folder): Promise<number> {
    if (this.#cleared.get(path) === head) return Infinity;
    const suspected = this.#suspected.get(path);
    const hasPassEnded = (this.folders.newestPoint(path) ?? 0) > head;
    const dueAfter = (noticed: number): number =>
      Math.min(
        head + (hasPassEnded ? MOVE_MS.afterPass : MOVE_MS.afterCommit),
        noticed + MOVE_MS.atMost,
      );
    const now = this.parts.now();
    if (suspected?.head === head && now < dueAfter(suspected.last)) return dueAfter(suspected.last);

    const window = this.#window(path);
    const losses = window && this.#mayReach(path, window, 1)
      ? await lossesSince(this.parts, path, window.points, window.from)
      : [];
    const found = losses.find(({ lost, files }) => isMass(lost, files));
    if (window && found) {
      const { from, last } = suspected ?? window;
      const isCertain = losses.some(({ rewritten, files }) => isMass(rewritten, files));
      if (!isCertain && now < dueAfter(last)) {
        this.#suspected.set(path, { from, last, head });
        return dueAfter(last);
      }
      await this.#report(path, found, window.last);
    }
    this.#suspected.delete(path);
    this.#cleared.set(path, head);
    return Infinity;
  }

  #window(folder: TreePath, end?: number): Window | undefined {
    const { db } = this.parts;
    const newest = "SELECT time FROM turnover WHERE folder = ? AND replaced ORDER BY time DESC";
    const last = db.value<number>(`${newest} LIMIT 1`, folder);
    if (last === undefined) return undefined;
    const reported = db.value<number>("SELECT until FROM reported WHERE folder = ?", folder) ?? 0;
    const hourAgo = this.#suspected.get(folder)?.from ?? (end ?? last) - WINDOW_MS;
    const from = Math.max(hourAgo, reported + 1);
    if (from > last) return undefined;
    const sql = `SELECT time FROM points WHERE folder = ?1 AND time < ?3 AND time >= coalesce(
      (SELECT max(time) FROM points WHERE folder = ?1 AND time < ?2), 0) ORDER BY time`;
    const points = db.column<number>(sql, folder, from, last);
    return points.length === 0 ? undefined : { from, last, points };
  }

  /** An upper bound that reads no versions, so the folder is read only if much of it changed. */
  #mayReach(folder: TreePath, { from, points }: Window, share: number): boolean {
    const { db } = this.parts;
    const rough = "SELECT total(replaced) FROM turnover WHERE folder = ? AND time >= ?";
    if (db.value<number>(rough, folder, from)! < share * MIN_FILES) return false;
    const count = `SELECT total(files) FROM dirs WHERE ${sqlWithin("path", 1)}`;
    const files = db.value<number>(count, folder)!;
    const { replaced, fewest, most } = turnoverSince(db, folder, files, [points[0], from]);
    return most >= MIN_FILES && isMass(replaced / share, fewest);
  }

  /** The pin first: an alert must never name a point that can still be pruned. */
  async #report(path: TreePath, { lost, files, began }: Losses, last: number): Promise<void> {
    const point = this.points.at(path, began - 1);
    if (!point.pinned) await this.points.pin(path, began - 1, "before a mass change");
    const restorePoint = point.time;
    const [remote, target] = [path, `./${nameOf(path)}-recovered`].map(shellWord);
    const command = path.startsWith("-")
      ? `larder restore --at ${restorePoint} -- ${remote} ${target}`
      : `larder restore ${remote} ${target} --at ${restorePoint}`;
    const text = `At least ${counted(lost, "file")} of ${counted(files, "file")} in ` +
      `${quoted(path)} were rewritten or deleted, starting at ${isoTime(began)}. ` +
      `The restore point before that is pinned. To get it back: ${command}`;
    const isKnown = this.alerts.open(path).some((alert) => alert.restorePoint === restorePoint);
    if (!isKnown) this.alerts.raise({ type: "mass-change", path, text, restorePoint, command });
    const { db, note } = this.parts;
    note(() => db.run("INSERT OR REPLACE INTO reported VALUES (?, ?)", path, last + WINDOW_MS));
  }

  /** An alert ends with its pin, or when it is dismissed. What changes after that is news again. */
  #closeSettled(): void {
    const { db, note } = this.parts;
    for (const { alert: { id, type, path, restorePoint }, state } of this.alerts.kept()) {
      if (type !== "mass-change" || state === "closed") continue;
      const isPinned = this.points.pinned(path!).some(({ time }) => time === restorePoint);
      if (state === "open" && isPinned) continue;
      this.alerts.close(id);
      const end = "UPDATE reported SET until = min(until, (SELECT time FROM ledger))";
      note(() => db.run(`${end} WHERE folder = ?`, path));
    }
  }
}

function isMass(changed: number, files: number): boolean {
  return changed >= MIN_FILES && 2 * changed > files;
}
