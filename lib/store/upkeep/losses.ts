/** Counts what a folder lost since each of its recent restore points. It changes nothing. */
import type { TreePath } from "../../core/paths.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { Database, sqlWithin } from "../../system/sqlite.ts";
import type { StoreParts } from "../recovery/start.ts";

const PAGE_ROWS = 1000;

/** Of the files at one restore point: those whose content is gone, and the rewritten among them. */
export interface Losses {
  files: number;
  lost: number;
  rewritten: number;
  /** The first commit after the point that lost anything. */
  began: number;
}

/** The ETag is null unless it is a file. */
type Step = { time: number; etag: string | null };
type Parts = Pick<StoreParts, "db" | "stopped">;

/** `points` are oldest first. Only losses at `from` or later count. */
export async function lossesSince(
  parts: Parts,
  folder: TreePath,
  points: number[],
  from: number,
): Promise<Losses[]> {
  // On disk, since there may be millions.
  using arrived = new Database("");
  arrived.exec("CREATE TABLE contents (etag TEXT PRIMARY KEY) WITHOUT ROWID; BEGIN");
  for await (const steps of histories(parts, folder, points[0])) {
    const { etag } = steps.at(-1)!;
    const isNew = steps[0].time > points[0] || steps[0].etag !== etag;
    if (etag && isNew) arrived.run("INSERT OR IGNORE INTO contents VALUES (?)", etag);
  }

  // Each holds the difference from the point before, so that a file costs the same for any number.
  const deltas = Array.from({ length: points.length + 1 }, () => ({
    files: 0,
    lost: 0,
    rewritten: 0,
  }));
  const add = (count: "files" | "lost" | "rewritten", since: number, until: number): void => {
    deltas[countBefore(points, since)][count]++;
    deltas[countBefore(points, until)][count]--;
  };
  const began = points.map(() => Infinity);
  for await (const steps of histories(parts, folder, points[0])) {
    // Backwards, so that it is known what became of the file after each version.
    let fate: "kept" | "deleted" | "rewritten" = "kept";
    for (let i = steps.length - 1; i >= 0; i--) {
      const [{ time, etag }, next] = [steps[i], steps.at(i + 1)];
      if (!etag) {
        fate = "kept";
        continue;
      }
      const until = next?.time ?? Infinity;
      const isLost = next && next.etag !== etag && until >= from &&
        !arrived.get("SELECT 1 FROM contents WHERE etag = ?", etag);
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

/** The versions of each entry, from the one that was current at `since`. */
async function* histories(parts: Parts, folder: TreePath, since: number): AsyncGenerator<Step[]> {
  const { db, stopped } = parts;
  const nextDir = `SELECT id, path FROM dirs WHERE path > ?2 AND ${sqlWithin("+path", 1)}
    AND path < ?1 || '0' ORDER BY path LIMIT 1`;
  const entries = "SELECT id, name FROM entries WHERE dir = ? AND name > ? ORDER BY name LIMIT ?";
  const versions = `SELECT time, iif(kind = 'file', hex(etag), NULL) AS etag FROM versions
    WHERE entry = ?1 AND time >= coalesce(
      (SELECT max(time) FROM versions WHERE entry = ?1 AND time <= ?2), 0) ORDER BY time`;
  type Dir = { id: number; path: string };
  let dir = db.get<Dir>("SELECT id, path FROM dirs WHERE path = ?", folder) ??
    db.get<Dir>(nextDir, folder, folder);
  for (; dir; dir = db.get<Dir>(nextDir, folder, dir.path)) {
    for (let after: string | undefined = ""; after !== undefined; await yieldIfDue()) {
      stopped.throwIfAborted();
      const page: { id: number; name: string }[] = db.all(entries, dir.id, after, PAGE_ROWS);
      for (const { id } of page) {
        const steps = db.all<Step>(versions, id, since);
        if (steps.length > 0) yield steps;
        if (sliceIsOver()) await yieldIfDue();
      }
      after = page[PAGE_ROWS - 1]?.name;
    }
  }
}

function countBefore(sorted: number[], moment: number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < moment) low = middle + 1;
    else high = middle;
  }
  return low;
}
