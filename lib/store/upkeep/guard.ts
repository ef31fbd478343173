import { HOUR, MINUTE, SECOND } from "../../core/limits.ts";
import { nameOf, type TreePath } from "../../core/paths.ts";
import { sliceIsOver, TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import { counted, quoted, shellWord } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import { DiskCounter } from "../../system/spool.ts";
import type { Runtime } from "../base/jobs.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { ClaimedFolder } from "../catalog/folders.ts";
import type { PastContent } from "../catalog/history.ts";
import type { Alerts } from "../services/alerts.ts";
import type { Points } from "../services/folders.ts";
import { countBefore } from "./prune_plan.ts";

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

interface Needs extends Pick<Runtime, "now" | "stopped"> {
  catalog: Catalog;
  points: Pick<Points, "at" | "pin" | "pinned">;
  alerts: Alerts;
}

/** Notices a mass change. All that it goes by is in the catalog, so a restart hides nothing. */
export class MassChangeGuard {
  readonly #runs = new TaskQueue();
  /** The last commit of each folder that was found harmless. */
  readonly #cleared = new Map<TreePath, number>();
  /** Folders with deletions that may yet prove to be moves. */
  readonly #suspected = new Map<TreePath, { from: number; last: number; head: number }>();

  constructor(private readonly needs: Needs) {}

  /** Gives the moment at which it must look again, even if nothing happens. */
  check(): Promise<number> {
    return this.#runs.run(async () => {
      this.#closeSettled();
      let next = Infinity;
      for (const folder of this.needs.catalog.folders.all()) {
        next = Math.min(next, await this.#judge(folder));
      }
      return next;
    });
  }

  /** The oldest restore point that a mass change under way would need. Later ones must stay too. */
  neededFrom(folder: TreePath): number | undefined {
    const window = this.#window(folder, this.needs.now());
    if (!window || !this.#mayReach(folder, window, HOLD_SHARE)) return undefined;
    const began = this.needs.catalog.turnover.replacedFrom(folder, window.from).first;
    return window.points.findLast((time) => time < began) ?? window.points[0];
  }

  async #judge({ path, head }: ClaimedFolder): Promise<number> {
    if (this.#cleared.get(path) === head) return Infinity;
    const suspected = this.#suspected.get(path);
    const hasPassEnded = (this.needs.catalog.points.newest(path) ?? 0) > head;
    const settled = head + (hasPassEnded ? MOVE_MS.afterPass : MOVE_MS.afterCommit);
    const dueAfter = (noticed: number): number => Math.min(settled, noticed + MOVE_MS.atMost);
    const now = this.needs.now();
    if (suspected?.head === head && now < dueAfter(suspected.last)) return dueAfter(suspected.last);

    const window = this.#window(path);
    const losses = window && this.#mayReach(path, window, 1)
      ? await lossesSince(this.needs, path, window)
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
    const { points: table, turnover } = this.needs.catalog;
    const last = turnover.lastReplacement(folder);
    if (last === undefined) return undefined;
    const hourAgo = this.#suspected.get(folder)?.from ?? (end ?? last) - WINDOW_MS;
    const from = Math.max(hourAgo, turnover.reportedUntil(folder) + 1);
    if (from > last) return undefined;
    const points = [...table.before(folder, from, 1), ...table.after(folder, from - 1)]
      .map(({ time }) => time).filter((time) => time < last);
    return points.length === 0 ? undefined : { from, last, points };
  }

  /** An upper bound that reads no versions, so the folder is read only if much of it changed. */
  #mayReach(folder: TreePath, { from, points }: Window, share: number): boolean {
    const { tree, turnover } = this.needs.catalog;
    const replaced = turnover.replacedFrom(folder, from).count;
    if (replaced < share * MIN_FILES) return false;
    const { fewest, most } = turnover.fileCounts(folder, points[0], tree.totals(folder).files);
    return most >= MIN_FILES && isMass(replaced / share, fewest);
  }

  /** The pin first: an alert must never name a point that can still be pruned. */
  async #report(path: TreePath, { lost, files, began }: Losses, last: number): Promise<void> {
    const { alerts, catalog, points } = this.needs;
    const point = points.at(path, began - 1);
    if (!point.pinned) await points.pin(path, began - 1, "before a mass change");
    const restorePoint = point.time;
    const [remote, target] = [path, `./${nameOf(path)}-recovered`].map(shellWord);
    const command = path.startsWith("-")
      ? `larder restore --at ${restorePoint} -- ${remote} ${target}`
      : `larder restore ${remote} ${target} --at ${restorePoint}`;
    const text = `At least ${counted(lost, "file")} of ${counted(files, "file")} in ` +
      `${quoted(path)} were rewritten or deleted, starting at ${isoTime(began)}. ` +
      `The restore point before that is pinned. To get it back: ${command}`;
    const isKnown = alerts.open(path).some((alert) => alert.restorePoint === restorePoint);
    if (!isKnown) alerts.raise({ type: "mass-change", path, text, restorePoint, command });
    catalog.turnover.setReportedUntil(path, last + WINDOW_MS);
  }

  /** An alert ends with its pin, or when it is dismissed. What changes after that is news again. */
  #closeSettled(): void {
    const { alerts, catalog, points } = this.needs;
    for (const { alert: { id, type, path, restorePoint }, state } of alerts.stored()) {
      if (type !== "mass-change" || state === "closed") continue;
      const isPinned = points.pinned(path!).some(({ time }) => time === restorePoint);
      if (state === "open" && isPinned) continue;
      alerts.close(id);
      const until = Math.min(catalog.turnover.reportedUntil(path!), catalog.position().time);
      catalog.turnover.setReportedUntil(path!, until);
    }
  }
}

function isMass(changed: number, files: number): boolean {
  return changed >= MIN_FILES && 2 * changed > files;
}

/** Of the files at one restore point: those whose content is gone, and the rewritten among them. */
interface Losses {
  files: number;
  lost: number;
  rewritten: number;
  /** The first commit after the point that lost anything. */
  began: number;
}

/** What a folder lost within a window, since each of its restore points. */
async function lossesSince(
  { catalog: { history }, stopped }: Needs,
  folder: TreePath,
  { points, from }: Window,
): Promise<Losses[]> {
  async function* histories(): AsyncGenerator<PastContent[]> {
    for (const contents of history.contentsSince(folder, points[0])) {
      if (contents.length > 0) yield contents;
      if (sliceIsOver()) await yieldIfDue();
      stopped.throwIfAborted();
    }
  }
  using arrived = new DiskCounter<string>();
  for await (const contents of histories()) {
    const { etag } = contents.at(-1)!;
    const isNew = contents[0].time > points[0] || contents[0].etag !== etag;
    if (etag && isNew) arrived.add([etag]);
  }

  // Each holds the difference from the point before, so that a file costs the same for any number.
  const deltas = [...points, Infinity].map(() => ({ files: 0, lost: 0, rewritten: 0 }));
  const add = (count: "files" | "lost" | "rewritten", since: number, until: number): void => {
    deltas[countBefore(points, since)][count]++;
    deltas[countBefore(points, until)][count]--;
  };
  const began = points.map(() => Infinity);
  for await (const contents of histories()) {
    // Backwards, so that it is known what became of the file after each version.
    let fate: "kept" | "deleted" | "rewritten" = "kept";
    for (let i = contents.length - 1; i >= 0; i--) {
      const [{ time, etag }, next] = [contents[i], contents.at(i + 1)];
      if (!etag) {
        fate = "kept";
        continue;
      }
      const until = next?.time ?? Infinity;
      const isLost = next && next.etag !== etag && until >= from && !arrived.has(etag);
      if (isLost) {
        fate = next.etag ? "rewritten" : "deleted";
        const point = countBefore(points, until) - 1;
        began[point] = Math.min(began[point], until);
      }
      add("files", time, until);
      if (fate !== "kept") add("lost", time, until);
      if (fate === "rewritten") add("rewritten", time, until);
    }
  }
  for (let i = points.length - 2; i >= 0; i--) began[i] = Math.min(began[i], began[i + 1]);
  const sum = { files: 0, lost: 0, rewritten: 0 };
  return points.map((_, i) => {
    for (const count of ["files", "lost", "rewritten"] as const) sum[count] += deltas[i][count];
    return { ...sum, began: began[i] };
  });
}
