/** Counts what a folder has lost since each of its restore points. It changes nothing. */

import type { TreePath } from "../../core/paths.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { DiskCounter } from "../../system/spool.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { PastContent } from "../catalog/history.ts";

/** Of the files at one restore point: those whose content is gone, and the rewritten among them. */
export interface Losses {
  point: number;
  files: number;
  lost: number;
  /** Those that the user did not intend, by an exclusion or a restore. Only they count as rewritten. */
  unintended: number;
  rewritten: number;
  /** The first commit after the point that lost anything, and the last one of all. */
  began: number;
  ended: number;
}

/**
 * For the restore points from the one that was newest at the stamp `from` on. Only losses after that
 * count. Content that the folder still has, or has again, under any changed name is not lost.
 */
export async function lossesAfter(
  catalog: Pick<Catalog, "history" | "points" | "position" | "tree">,
  folder: TreePath,
  from: number,
  stopped: AbortSignal,
): Promise<Losses[]> {
  const rows = [
    ...catalog.points.before(folder, from + 1, 1),
    ...catalog.points.after(folder, from),
  ];
  const points = rows.map(({ time }) => time);
  if (points.length === 0) return [];
  const upTo = catalog.position().time;
  const sum = { files: catalog.tree.totals(folder).files, lost: 0, unintended: 0, rewritten: 0 };
  async function* histories(): AsyncGenerator<PastContent[]> {
    for (const contents of catalog.history.changedContents(folder, points[0], upTo)) {
      if (contents.length > 0) yield contents;
      if (sliceIsOver()) await yieldIfDue();
      stopped.throwIfAborted();
    }
  }

  using present = new DiskCounter<string>();
  for await (const contents of histories()) {
    const { etag } = contents.at(-1)!;
    if (etag) present.add([etag]);
  }

  // Each holds the difference from the point before, so that a file costs the same for any number.
  const deltas = [...points, Infinity].map(() => ({
    files: 0,
    lost: 0,
    unintended: 0,
    rewritten: 0,
  }));
  const add = (count: keyof typeof sum, since: number, until: number): void => {
    deltas[countBefore(points, since)][count]++;
    deltas[countBefore(points, until)][count]--;
  };
  const began = points.map(() => Infinity);
  let ended = 0;
  for await (const contents of histories()) {
    // What is left of the sum are the files that every point has.
    if (contents.at(-1)!.etag) sum.files--;
    // Backwards, so that it is known what became of the file after each version.
    let fate: "kept" | "intended" | "deleted" | "rewritten" = "kept";
    for (let i = contents.length - 1; i >= 0; i--) {
      const [{ time, etag }, next] = [contents[i], contents.at(i + 1)];
      const until = next?.time ?? Infinity;
      if (!etag || !next || present.has(etag)) fate = "kept";
      else if (next.etag !== etag) {
        const loss = next.intended ? "intended" : next.etag ? "rewritten" : "deleted";
        fate = until <= from ? "kept" : loss;
      }
      if (!etag) continue;
      add("files", time, until);
      if (fate === "kept") continue;
      add("lost", time, until);
      if (fate !== "intended") add("unintended", time, until);
      if (fate === "rewritten") add("rewritten", time, until);
      if (next!.etag === etag) continue;
      const point = countBefore(points, until) - 1;
      began[point] = Math.min(began[point], until);
      ended = Math.max(ended, until);
    }
  }

  for (let i = points.length - 2; i >= 0; i--) began[i] = Math.min(began[i], began[i + 1]);
  return points.map((point, i) => {
    for (const count of ["files", "lost", "unintended", "rewritten"] as const) {
      sum[count] += deltas[i][count];
    }
    return { point, ...sum, began: began[i], ended };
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
