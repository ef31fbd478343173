import type { Timeline } from "../../core/browsing.ts";
import { LarderError } from "../../core/errors.ts";
import { PAGE_ENTRIES } from "../../core/limits.ts";
import { isWithin, type TreePath } from "../../core/paths.ts";
import type { PointsPage, RestorePoint } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import type { StoreParts } from "../recovery/start.ts";

const TIMELINE_POINTS = 14;

interface Row {
  folder: TreePath;
  time: number;
  pin: string | null;
}

/** Restore points and their pins. A path stands for the synced folder that holds it. */
export class Points {
  constructor(private readonly parts: StoreParts) {}

  /** The deepest folder with restore points that holds a path. */
  folderOf(path: TreePath): TreePath | undefined {
    return foldersWithPoints(this.parts).findLast((folder) => isWithin(path, folder));
  }

  /** Newest first. */
  list(path: TreePath, before = Infinity, limit: number = PAGE_ENTRIES): PointsPage {
    const folder = this.#requireFolder(path);
    const sql = "SELECT * FROM points WHERE folder = ? AND time < ? ORDER BY time DESC LIMIT ?";
    const points = this.parts.db.all<Row>(sql, folder, before, limit).map(toPoint);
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
    const sql = "SELECT * FROM points WHERE folder = ? AND time > ? ORDER BY time LIMIT ?";
    const later = this.parts.db.all<Row>(sql, folder, at, TIMELINE_POINTS / 2).map(toPoint);
    const earlier = this.list(folder, at + 1, TIMELINE_POINTS - later.length).points;
    const byTime = new Map(
      [...later, ...earlier, ...this.pinned(folder)].map((each) => [each.time, each]),
    );
    const points = [...byTime.values()].sort((a, b) => a.time < b.time ? 1 : -1);
    return { points, chosen: earlier[0], previous: earlier[1] };
  }

  pinned(folder: TreePath): RestorePoint[] {
    const sql = "SELECT * FROM points WHERE folder = ? AND pin NOT NULL ORDER BY time DESC";
    return this.parts.db.all<Row>(sql, folder).map(toPoint);
  }

  /** Keeps a restore point whatever the policy. */
  pin(path: TreePath, at?: number, note = ""): Promise<RestorePoint> {
    return this.#setPin(path, at, note);
  }

  unpin(path: TreePath, at?: number): Promise<RestorePoint> {
    return this.#setPin(path, at, null);
  }

  #setPin(path: TreePath, at: number | undefined, note: string | null): Promise<RestorePoint> {
    return this.parts.ledger.change(async (turn) => {
      const { folder, time } = this.at(path, at);
      await turn.write({ type: "pin", time: turn.time(), folder, point: Date.parse(time), note });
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

/** In order, so a folder comes before those inside it. It includes folders whose claim has ended. */
export function foldersWithPoints({ db }: Pick<StoreParts, "db">): TreePath[] {
  const folders: TreePath[] = [];
  const next = (): TreePath | undefined =>
    db.value<TreePath>("SELECT min(folder) FROM points WHERE folder > ?", folders.at(-1) ?? "");
  for (let folder = next(); folder !== undefined; folder = next()) folders.push(folder);
  return folders;
}

function toPoint({ folder, time, pin }: Row): RestorePoint {
  return { folder, time: isoTime(time), pinned: pin !== null, note: pin || undefined };
}
