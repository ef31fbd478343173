/** Decides which restore points and versions a policy lets go. It changes nothing. */
import { DAY, MAX_NAMED_PATHS } from "../../core/limits.ts";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import { keeperOf, type Keeps, type Policy } from "../../core/policy.ts";
import type { Entry, Pruned } from "../../core/protocol.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { DiskCounter, Spool } from "../../system/spool.ts";
import { TimeLabels } from "../base/time_labels.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { MAX_QUIET_MS, type PastVersion } from "../catalog/history.ts";
import type { Gap } from "../catalog/point_gaps.ts";
import { countBefore } from "./losses.ts";

export interface ThinnedFolder {
  path: TreePath;
  /** Oldest first. */
  kept: number[];
  dropped: number[];
  /** Those of the kept ones that only a hold keeps, each with the first loss after it. */
  held: [point: number, since: number][];
  /** From this moment on every version stays. Absent once no client feeds the folder. */
  exactFrom?: number;
}

/** A policy, as it judges stamps at one moment. */
export interface Retention {
  keeps: Keeps;
  /** The stamp that lies so many milliseconds of believable time back. */
  ago(ms: number): number;
}

/** While it is open which clock was wrong, a state stays if any of the readings would keep it. */
export function retentionOf(
  catalog: Catalog,
  policy: Policy,
  now: number,
  lagMs: number,
): Retention {
  const last = catalog.position().time;
  const { spans, alternatives } = catalog.clockState();
  const open = alternatives.filter(({ until }) => until >= last);
  const readings = [{ spans }, ...open].map(({ spans }) => {
    const labels = new TimeLabels(spans);
    const end = Math.max(now + catalog.labels.offset, last);
    const gaps = [...catalog.history.gaps(), ...spans.map(([from]) => [from - 1, from]), [
      last || end,
      end,
    ]]
      .sort(([a], [b]) => a - b)
      .map((gap) => gap.map((stamp) => labels.timeOf(stamp)))
      .filter(([from, to]) => to - from > MAX_QUIET_MS);
    const ago = (ms: number): number =>
      gaps.reduceRight(
        (moment, [from, to]) => moment < to - DAY ? moment - (to - DAY - from) : moment,
        labels.timeOf(end) - ms - lagMs,
      );
    return { labels, ago, keeps: keeperOf(policy, ago) };
  });
  return {
    keeps: (from, until) =>
      readings.some(({ labels, keeps }) => keeps(labels.timeOf(from), labels.timeOf(until))),
    ago: (ms) => Math.min(...readings.map(({ labels, ago }) => labels.stampAt(ago(ms)))),
  };
}

/** What the guard has to say about one folder. */
export interface FolderHolds {
  held: Map<number, number>;
  /** The newest restore point that it has looked at. That and any later ones stay. */
  newest: number;
}

/** Goes through a folder's restore points, oldest first. */
class LastWholePoints {
  #previous?: number;
  #whole?: number;
  /** For each gap of the previous point, the last point that did not have it. */
  #before = new Map<TreePath, number | undefined>();

  /** The points that make up for the gaps of this one. */
  next(time: number, gaps: Gap[]): number[] {
    const before = this.#before;
    this.#before = new Map(
      gaps.map(({ path }) => [path, before.has(path) ? before.get(path) : this.#previous]),
    );
    this.#previous = time;
    if (gaps.length === 0) this.#whole = time;
    return [this.#whole, ...this.#before.values()].filter((each) => each !== undefined);
  }
}

/**
 * `recentFrom` is how far back the rule `all` reaches. The newest point and pinned ones stay. One
 * with gaps keeps the last whole point before it, and the last one without each gap.
 */
export function thinPoints(
  catalog: Catalog,
  keeps: Keeps,
  recentFrom: number,
  holds: Map<TreePath, FolderHolds>,
): ThinnedFolder[] {
  const claimed = catalog.folders.paths();
  return [...new Set([...catalog.points.folders(), ...claimed])].map((path) => {
    const points = catalog.points.after(path, -Infinity);
    const folder: ThinnedFolder = { path, kept: [], dropped: [], held: [] };
    const { held, newest = 0 } = holds.get(path) ?? {};
    const kept = new Set<number>();
    const lastWhole = new LastWholePoints();
    for (const [i, { time, pin }] of points.entries()) {
      const stays = pin !== null || time >= newest || i === points.length - 1 ||
        keeps(time, points[i + 1].time);
      const since = stays ? undefined : held?.get(time);
      if (since !== undefined) folder.held.push([time, since]);
      const standIns = lastWhole.next(time, catalog.pointGaps.of(path, time));
      if (stays || since !== undefined) { for (const each of [time, ...standIns]) kept.add(each); }
    }
    for (const { time } of points) (kept.has(time) ? folder.kept : folder.dropped).push(time);
    if (!claimed.includes(path)) return folder;
    return { ...folder, exactFrom: folder.kept.findLast((time) => time <= recentFrom) ?? 0 };
  });
}

/**
 * The versions that may go, each entry's oldest first. Later commits cannot change the answer.
 * `standIns` stay, since they are all that is left of a file whose current version is damaged.
 */
export async function* prunableVersions(
  catalog: Catalog,
  folders: ThinnedFolder[],
  keeps: Keeps,
  standIns: Set<number>,
): AsyncGenerator<PastVersion> {
  // What is replaced from now on may belong to a restore point that `folders` does not list.
  const begun = catalog.position().time;
  for (const entries of catalog.history.prunableEntries()) {
    for (const { id, path } of entries) {
      const isNeeded = needOf(path, folders, keeps);
      let exists = false;
      for (const [version, until] of catalog.history.versionsOf(id)) {
        const stays = until > begun || standIns.has(version.id) || isNeeded(version.time, until);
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
      this.#sample.push(...[this.catalog.tree.version(id) ?? []].flat());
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
      folders: folders.map(({ path, kept, held, dropped }) => ({
        path,
        keptCount: kept.length,
        heldCount: held.length,
        droppedCount: dropped.length,
        dropped: dropped.slice(0, MAX_NAMED_PATHS).map((stamp) =>
          this.catalog.tree.labels.iso(stamp)
        ),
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
