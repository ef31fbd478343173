/** Decides which restore points and versions a policy lets go. It changes nothing. */
import { DAY, MAX_NAMED_PATHS } from "../../core/limits.ts";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import type { Keeps } from "../../core/policy.ts";
import type { Entry, Pruned } from "../../core/protocol.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { isoTime } from "../../core/units.ts";
import { DiskCounter, Spool } from "../../system/spool.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { MAX_QUIET_MS, type PastVersion } from "../catalog/history.ts";

export interface ThinnedFolder {
  path: TreePath;
  /** Oldest first. */
  kept: number[];
  dropped: number[];
  /** From this moment on every version stays. Absent once no client feeds the folder. */
  exactFrom?: number;
}

/** Gives the moment that lies so many milliseconds of believable time before now. */
export function agoOf(catalog: Catalog, now: number): (ms: number) => number {
  const last = catalog.position().time;
  const gaps = catalog.history.gaps();
  if (last > 0 && now - last > MAX_QUIET_MS) gaps.push([last, now]);
  return (ms) =>
    gaps.reduceRight(
      (moment, [from, to]) => moment < to - DAY ? moment - (to - DAY - from) : moment,
      Math.max(now, last) - ms,
    );
}

/** `recentFrom` is how far back the rule `all` reaches. The newest point and pinned ones stay. */
export function thinPoints(
  catalog: Catalog,
  keeps: Keeps,
  recentFrom: number,
  neededFrom: (folder: TreePath) => number | undefined,
): ThinnedFolder[] {
  const claimed = catalog.folders.paths();
  return [...new Set([...catalog.points.folders(), ...claimed])].map((path) => {
    const points = catalog.points.after(path, -Infinity);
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

/** The versions that may go, each entry's oldest first. Later commits cannot change the answer. */
export async function* prunableVersions(
  catalog: Catalog,
  folders: ThinnedFolder[],
  keeps: Keeps,
): AsyncGenerator<PastVersion> {
  // What is replaced from now on may belong to a restore point that `folders` does not list.
  const begun = catalog.position().time;
  for (const entries of catalog.history.prunableEntries()) {
    for (const { id, path } of entries) {
      const isNeeded = needOf(path, folders, keeps);
      let exists = false;
      for (const [version, until] of catalog.history.versionsOf(id)) {
        const stays = until > begun || isNeeded(version.time, until);
        // A deletion of what no kept version shows says nothing.
        if (stays && (exists || version.kind !== "deleted")) exists = version.kind !== "deleted";
        else yield version;
        if (sliceIsOver()) await yieldIfDue();
      }
    }
    await yieldIfDue();
  }
}

/** What no client feeds has no restore points, so the policy applies to its versions directly. */
function needOf(path: TreePath, folders: ThinnedFolder[], keeps: Keeps): Keeps {
  // A restore point also needs the directories above its folder.
  const related = folders.filter((folder) =>
    isWithin(path, folder.path) || (path !== ROOT && isWithin(folder.path, path))
  );
  const holding = related.filter((folder) => isWithin(path, folder.path));
  const exactFrom = holding.find((folder) => folder.exactFrom !== undefined)?.exactFrom;
  return (from, until) =>
    (exactFrom === undefined ? keeps(from, until) : until > exactFrom) ||
    related.some(({ kept }) => (kept[countBefore(kept, from)] ?? Infinity) < until);
}

/** The versions that are to go, in order. They are kept on disk, since there may be millions. */
export class PrunePlan implements Disposable {
  readonly versions = new Spool<number>();
  readonly #chunkUses = new DiskCounter<number>();
  readonly #sample: Entry[] = [];
  #originalBytes = 0;

  constructor(private readonly catalog: Pick<Catalog, "tree" | "history">) {}

  async add({ id, kind, size }: PastVersion): Promise<void> {
    this.versions.push(id);
    this.#originalBytes += size;
    if (kind !== "deleted" && this.#sample.length < MAX_NAMED_PATHS) {
      this.#sample.push(this.catalog.tree.version(id)!);
    }
    for (const chunks of size > 0 ? this.catalog.history.chunksOf(id) : []) {
      this.#chunkUses.add(chunks);
      await yieldIfDue();
    }
  }

  /** Ask before any of the versions is removed. */
  async summary(folders: ThinnedFolder[], dryRun: boolean): Promise<Pruned> {
    let freedBytes = 0;
    for (const uses of this.#chunkUses.pages()) {
      freedBytes += this.catalog.history.bytesFreedBy(uses);
      await yieldIfDue();
    }
    return {
      dryRun,
      restorePoints: folders.reduce((sum, { dropped }) => sum + dropped.length, 0),
      versions: this.versions.length,
      originalBytes: this.#originalBytes,
      freedBytes: Math.round(freedBytes),
      folders: folders.map(({ path, kept, dropped }) => ({
        path,
        keptCount: kept.length,
        droppedCount: dropped.length,
        dropped: dropped.slice(0, MAX_NAMED_PATHS).map(isoTime),
      })),
      sample: this.#sample,
    };
  }

  /** As many at a time as one record holds. */
  pages(): Iterable<number[]> {
    return this.versions.pages().filter((page) => page.length > 0);
  }

  [Symbol.dispose](): void {
    this.versions[Symbol.dispose]();
    this.#chunkUses[Symbol.dispose]();
  }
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
