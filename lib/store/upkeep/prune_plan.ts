/** Decides which restore points and versions a policy lets go. It changes nothing. */
import type { Kind } from "../../core/metadata.ts";
import { isWithin, joinPath, ROOT, type TreePath } from "../../core/paths.ts";
import type { Keeps } from "../../core/policy.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import type { Database } from "../../system/sqlite.ts";
import { foldersWithPoints } from "../services/points.ts";

const PAGE_ROWS = 1000;

export interface ThinnedFolder {
  path: TreePath;
  /** Oldest first. */
  kept: number[];
  dropped: number[];
  /** From this moment on every version stays. Absent once no client feeds the folder. */
  exactFrom?: number;
}

/** `recentFrom` is how far back the rule `all` reaches. The newest point and pinned ones stay. */
export function thinPoints(
  db: Database,
  keeps: Keeps,
  recentFrom: number,
  neededFrom: (folder: TreePath) => number | undefined,
): ThinnedFolder[] {
  const claimed = db.column<TreePath>("SELECT path FROM folders");
  return [...new Set([...foldersWithPoints({ db }), ...claimed])].map((path) => {
    const sql = "SELECT time, pin FROM points WHERE folder = ? ORDER BY time";
    const points = db.all<{ time: number; pin: string | null }>(sql, path);
    const folder: ThinnedFolder = { path, kept: [], dropped: [] };
    const needed = neededFrom(path) ?? Infinity;
    for (const [i, { time, pin }] of points.entries()) {
      const stays = pin !== null || time >= needed || i === points.length - 1 ||
        keeps(time, points[i + 1].time);
      (stays ? folder.kept : folder.dropped).push(time);
    }
    if (!claimed.includes(path)) return folder;
    return { ...folder, exactFrom: folder.kept.findLast((time) => time <= recentFrom) ?? 0 };
  });
}

export interface Stored {
  id: number;
  time: number;
  kind: Kind;
  size: number;
}

/** Entries with something to lose: a past, or nothing but a deletion. */
const WITH_HISTORY = `SELECT e.id, d.path AS dir, e.name FROM entries e JOIN dirs d ON d.id = e.dir
  WHERE e.id > ? AND e.id <= ? AND EXISTS (SELECT 1 FROM versions v WHERE v.entry = e.id AND
    (v.kind = 'deleted' OR EXISTS (SELECT 1 FROM versions WHERE entry = e.id AND time > v.time)))`;

/** The versions that may go, each entry's oldest first. Later commits cannot change the answer. */
export async function* doomedVersions(
  db: Database,
  folders: ThinnedFolder[],
  keeps: Keeps,
): AsyncGenerator<Stored> {
  // What is replaced from now on may belong to a restore point that `folders` does not list.
  const begun = db.value<number>("SELECT time FROM ledger")!;
  const last = db.value<number>("SELECT max(id) FROM entries") ?? 0;
  for (let after = 0; after < last; after += PAGE_ROWS, await yieldIfDue()) {
    type Row = { id: number; dir: TreePath; name: string };
    for (const { id, dir, name } of db.all<Row>(WITH_HISTORY, after, after + PAGE_ROWS)) {
      const isNeeded = needOf(joinPath(dir, name), folders, keeps);
      let exists = false;
      for (const [version, until] of history(db, id)) {
        const stays = until > begun || isNeeded(version.time, until);
        // A deletion of what no kept version shows says nothing.
        if (stays && (exists || version.kind !== "deleted")) exists = version.kind !== "deleted";
        else yield version;
        if (sliceIsOver()) await yieldIfDue();
      }
    }
  }
}

/** Each version of an entry, and when the next one replaced it. */
export function* history(db: Database, entry: number): Generator<[Stored, until: number]> {
  const page = `SELECT id, time, kind, size FROM versions WHERE entry = ? AND time > ?
    ORDER BY time LIMIT ?`;
  let previous: Stored | undefined;
  for (let count = PAGE_ROWS; count === PAGE_ROWS;) {
    const rows = db.all<Stored>(page, entry, previous?.time ?? -1, PAGE_ROWS);
    count = rows.length;
    for (const row of rows) {
      if (previous) yield [previous, row.time];
      previous = row;
    }
  }
  if (previous) yield [previous, Infinity];
}

/** What no client feeds has no restore points, so the policy applies to its versions directly. */
function needOf(path: TreePath, folders: ThinnedFolder[], keeps: Keeps): Keeps {
  // A restore point also needs the directories above its folder.
  const related = folders.filter((folder) =>
    isWithin(path, folder.path) || (path !== ROOT && isWithin(folder.path, path))
  );
  const exactFrom = related.find((folder) =>
    folder.exactFrom !== undefined && isWithin(path, folder.path)
  )?.exactFrom;
  return (from, until) =>
    (exactFrom === undefined ? keeps(from, until) : until > exactFrom) ||
    related.some(({ kept }) => firstFrom(kept, from) < until);
}

function firstFrom(sorted: number[], moment: number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < moment) low = middle + 1;
    else high = middle;
  }
  return sorted[low] ?? Infinity;
}
