/** Counts what a folder lost since each of its recent restore points. It changes nothing. */
import type { TreePath } from "../../core/paths.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { DiskCounter, type History, type PastContent } from "../catalog/history.ts";

/** Of the files at one restore point: those whose content is gone, and the rewritten among them. */
export interface Losses {
  files: number;
  lost: number;
  rewritten: number;
  /** The first commit after the point that lost anything. */
  began: number;
}

/** `points` are oldest first. Only losses at `from` or later count. */
export async function lossesSince(
  history: History,
  stopped: AbortSignal,
  folder: TreePath,
  points: number[],
  from: number,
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
      const isLost = next && next.etag !== etag && until >= from &&
        !arrived.has(etag);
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

/** How many of the sorted moments are earlier than this one. */
export function countBefore(sorted: number[], moment: number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (sorted[middle] < moment) low = middle + 1;
    else high = middle;
  }
  return low;
}
