import type { Timeline } from "../../core/browsing.ts";
import { LarderError } from "../../core/errors.ts";
import { PAGE_ENTRIES } from "../../core/limits.ts";
import { isWithin, type TreePath } from "../../core/paths.ts";
import type { PointsPage, RestorePoint } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import type { PointRow, PointTable } from "../catalog/folders.ts";
import type { JournalWriter } from "../journal/writer.ts";

const TIMELINE_POINTS = 14;

/** Restore points and their pins. A path stands for the synced folder that holds it. */
export class Points {
  constructor(private readonly table: PointTable, private readonly journal: JournalWriter) {}

  /** The deepest folder with restore points that holds a path. */
  folderOf(path: TreePath): TreePath | undefined {
    return this.table.folders().findLast((folder) => isWithin(path, folder));
  }

  /** Newest first. */
  list(path: TreePath, before = Infinity, limit: number = PAGE_ENTRIES): PointsPage {
    const folder = this.#requireFolder(path);
    const points = this.table.before(folder, before, limit).map(toPoint);
    return { folder, points, next: points[limit - 1]?.time };
  }

  /** The newest one that is not later than a moment. */
  at(path: TreePath, at = Infinity): RestorePoint {
    const { folder, points: [point] } = this.list(path, at + 1, 1);
    if (point) return point;
    throw new LarderError(
      "not-found",
      `${quoted(folder)} has no restore point as early as ${isoTime(at)}.`,
      "List its restore points with `larder points`.",
    );
  }

  /** A few on each side of a moment. Choosing one at either end shows the next few. */
  around(folder: TreePath, at = Infinity): Timeline {
    const later = this.table.after(folder, at, TIMELINE_POINTS / 2).map(toPoint);
    const earlier = this.list(folder, at + 1, TIMELINE_POINTS - later.length).points;
    const byTime = new Map(
      [...later, ...earlier, ...this.pinned(folder)].map((each) => [each.time, each]),
    );
    const points = [...byTime.values()].sort((a, b) => a.time < b.time ? 1 : -1);
    return { points, chosen: earlier[0], previous: earlier[1] };
  }

  pinned(folder: TreePath): RestorePoint[] {
    return this.table.pinned(folder).map(toPoint);
  }

  /** Keeps a restore point whatever the policy. */
  pin(path: TreePath, at?: number, note = ""): Promise<RestorePoint> {
    return this.#setPin(path, at, note);
  }

  unpin(path: TreePath, at?: number): Promise<RestorePoint> {
    return this.#setPin(path, at, null);
  }

  #setPin(path: TreePath, at: number | undefined, note: string | null): Promise<RestorePoint> {
    return this.journal.transaction(async (names) => {
      const { folder, time } = this.at(path, at);
      await names.write({ type: "pin", folder, point: Date.parse(time), note });
      return toPoint({ folder, time: Date.parse(time), pin: note });
    });
  }

  #requireFolder(path: TreePath): TreePath {
    const folder = this.folderOf(path);
    if (folder !== undefined) return folder;
    throw new LarderError(
      "not-found",
      `${quoted(path || "/")} is in no synced folder with a restore point.`,
      "`larder status` lists the synced folders.",
    );
  }
}

function toPoint({ folder, time, pin }: PointRow): RestorePoint {
  return { folder, time: isoTime(time), pinned: pin !== null, note: pin || undefined };
}
