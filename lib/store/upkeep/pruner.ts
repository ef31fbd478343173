import { hasCode, LarderError } from "../../core/errors.ts";
import { DAY, HOUR, MINUTE } from "../../core/limits.ts";
import { ROOT, type TreePath } from "../../core/paths.ts";
import type { Policy } from "../../core/policy.ts";
import type { Pruned } from "../../core/protocol.ts";
import { type TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import { counted, quoted } from "../../core/text.ts";
import { formatSize } from "../../core/units.ts";
import type { Jobs, Runtime } from "../base/jobs.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { MAX_QUIET_MS } from "../catalog/history.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import type { RecordFields } from "../formats/journal_records.ts";
import type { Compactor } from "../journal/compactor.ts";
import type { JournalWriter } from "../journal/writer.ts";
import type { MassChangeGuard } from "./guard.ts";
import { DAILY_HOLDS, HOLD_MS, holdsByHand, holdsOf } from "./holds.ts";
import type { Housekeeper } from "./housekeeper.ts";
import type { Mirrors } from "./mirrors/mirrors.ts";
import {
  type FolderHolds,
  prunableVersions,
  PrunePlan,
  retentionOf,
  type ThinnedFolder,
  thinPoints,
} from "./prune_plan.ts";

/** The daily run leaves this share of a pack dead, or one old chunk would rewrite it every day. */
const DAILY_WASTE = 0.1;
/** The first run waits a little, so that a wrong `--keep` can still be stopped. */
const FIRST_RUN_MS = MINUTE;
/** Dropped restore points in one record, which is read and applied in one go. */
const RECORD_POINTS = 1000;

interface Needs extends Runtime {
  catalog: Catalog;
  journal: JournalWriter;
  chunks: Pick<ChunkStore, "cold" | "cleanupNeeded">;
  compactor: Pick<Compactor, "compact" | "replay" | "whileIdle">;
  housekeeper: Pick<Housekeeper, "reclaim">;
  mirrors: Pick<Mirrors, "beforeRemoval" | "afterRemoval" | "keptUntil">;
  guard: Pick<MassChangeGuard, "check">;
  space: Pick<Space, "removeReserveFileIfFull">;
  jobs: Jobs;
}

export interface PruneOptions {
  dryRun?: boolean;
  /** Keeps nothing for the guard but its pins. */
  releaseHolds?: boolean;
  /** The share of a pack that may stay dead. */
  waste?: number;
  /** Present in the daily run: so much of the time that has passed is not yet believed. */
  lagMs?: number;
}

/** The only code that removes what users stored. It plans from a replay of the journal. */
export class Pruner {
  readonly #queue: TaskQueue;

  /** With a policy, it prunes by itself once a day. */
  constructor(private readonly needs: Needs, daily?: Policy) {
    const { catalog: { marks }, jobs, now } = needs;
    this.#queue = jobs.queue();
    if (!daily) return;
    jobs.add({
      name: "Pruning",
      firstRun: () => Math.max(now() + FIRST_RUN_MS, (marks.past("pruned", now()) ?? 0) + DAY),
      run: () => this.pruneDaily(daily).then(() => now() + DAY),
      retryMs: HOUR,
    });
  }

  /** The daily run, without waiting for its time. */
  async pruneDaily(daily: Policy): Promise<void> {
    const { catalog: { marks }, log, now } = this.needs;
    const lagMs = lagAfter(marks.get("pruneLag") ?? 0, now() - (marks.get("pruned") ?? now()));
    const pruned = await this.prune(daily, { waste: DAILY_WASTE, lagMs });
    marks.set("pruneLag", lagMs);
    const points = counted(pruned.restorePoints, "restore point");
    const versions = counted(pruned.versions, "version");
    log(`Pruned ${points} and ${versions}, about ${formatSize(pruned.freedBytes)}.`);
    marks.set("pruned", now());
  }

  /** Restore points, then versions, then bytes, then the journal. Any prefix of that is safe. */
  prune(policy: Policy, options: PruneOptions = {}): Promise<Pruned> {
    const { dryRun = false, releaseHolds, waste = 0, lagMs } = options;
    const { catalog, compactor, guard, journal, mirrors, now, space, stopped } = this.needs;
    return this.#queue.run(async () => {
      if (!dryRun) await space.removeReserveFileIfFull().then(() => mirrors.beforeRemoval());
      // Before the transaction, since the guard takes one to pin.
      await guard.check();
      using replay = await compactor.replay();
      const truth = replay.catalog;
      await replay.catchUp();

      // What the guard holds. That takes long, so it is done while backups go on.
      const { ago } = retentionOf(truth, policy, now(), lagMs ?? 0);
      const rule = lagMs === undefined ? holdsByHand(ago) : DAILY_HOLDS;
      const heldFrom = ago(HOLD_MS);
      const holds = new Map<TreePath, FolderHolds>();
      for (const path of truth.points.folders()) {
        const newest = truth.points.newest(path)!;
        const held = releaseHolds ? new Map() : await holdsOf(truth, path, rule, heldFrom, stopped);
        holds.set(path, { held, newest });
      }

      // Restore points. In one transaction, so that no pin comes between choosing and dropping.
      const { folders, keeps } = await compactor.whileIdle(() =>
        journal.transaction(async (txn) => {
          await replay.catchUp();
          const { ago, keeps } = retentionOf(truth, policy, now(), lagMs ?? 0);
          const recentFrom = ago(policy.all ?? 0);
          const folders = thinPoints(truth, keeps, recentFrom, holds);
          for (const record of dryRun ? [] : recordsOf(folders, recentFrom)) {
            await txn.write(record);
          }
          return { folders, keeps };
        })
      );

      // The versions that no kept restore point shows.
      using plan = new PrunePlan(catalog);
      const standIns = await catalog.tree.lastWholeVersions();
      for await (const version of prunableVersions(truth, folders, keeps, standIns)) {
        stopped.throwIfAborted();
        await plan.add(version);
      }
      const pruned = await plan.summary(folders, dryRun);
      if (dryRun) return { ...pruned, mirrors: mirrors.keptUntil() };
      await compactor.whileIdle(async () => {
        for (const versions of plan.pages()) {
          stopped.throwIfAborted();
          await journal.write({ type: "prune", versions });
          await yieldIfDue();
        }
      });

      // Their bytes, and last their names. The journal is right without that, so it may lack room.
      await this.#reclaim(waste);
      if (pruned.versions + pruned.restorePoints > 0) await compactor.compact().catch(unlessFull);
      // A cold store that cannot be used has its own alert, and gives the space back later.
      if (pruned.versions > 0) await mirrors.afterRemoval().catch(() => {});
      return { ...pruned, mirrors: mirrors.keptUntil() };
    });
  }

  /** Removes a path and all below it, with every version, pinned or not, and every trace of names. */
  purge(path: TreePath, { dryRun = false } = {}): Promise<Pruned> {
    const { catalog, compactor, journal, mirrors, space } = this.needs;
    return this.#queue.run(async () => {
      if (path === ROOT) {
        throw new LarderError("bad-path", "The whole tree cannot be purged.", "Name a path in it.");
      }
      if (!dryRun) await space.removeReserveFileIfFull().then(() => mirrors.beforeRemoval());
      using replay = await compactor.replay();
      const { history } = replay.catalog;
      using plan = new PrunePlan(catalog);
      using _overwriting = catalog.overwriteDeleted();
      // In one transaction, or a commit could put a file into a directory that is about to go.
      const pruned = await compactor.whileIdle(() =>
        journal.transaction(async (txn) => {
          await replay.catchUp();
          for (const entry of history.entriesWithin(path)) {
            for (const [version] of history.versionsOf(entry)) await plan.add(version);
          }
          const pruned = await plan.summary([], dryRun);
          for (const versions of dryRun ? [] : plan.pages()) {
            await txn.write({ type: "prune", versions, purging: path });
          }
          return pruned;
        })
      );
      // Even if nothing was found, since an earlier purge may have been cut off before this.
      if (!dryRun) {
        await this.#reclaim(0);
        await compactor.compact();
        catalog.emptyLog();
        await mirrors.afterRemoval();
      }
      if (pruned.versions === 0) throw nothingAt(path);
      return { ...pruned, mirrors: mirrors.keptUntil() };
    });
  }

  async #reclaim(waste: number): Promise<void> {
    const { catalog, chunks, housekeeper } = this.needs;
    // A pack that the catalog has missed holds such bytes too. Housekeeping reports a failure.
    await chunks.cold.recover().catch(() => {});
    await catalog.cold.releaseUnused();
    await housekeeper.reclaim(waste);
    // What a download still holds goes when that ends.
    chunks.cleanupNeeded.emit();
  }
}

/**
 * A server that was off for weeks looks like a clock that is weeks ahead. So the daily run counts
 * such a pause as one day, and believes one more day of it at each later run.
 */
function lagAfter(lagMs: number, sinceLastRun: number): number {
  if (sinceLastRun < 0) return Math.max(0, lagMs + sinceLastRun);
  // A longer pause counts as one day for good.
  if (sinceLastRun > MAX_QUIET_MS) return lagMs;
  return sinceLastRun > 2 * DAY ? lagMs + sinceLastRun - DAY : Math.max(0, lagMs - DAY);
}

/** The first record marks the folders as thinned, so any prefix of them is safe. */
function* recordsOf(
  folders: ThinnedFolder[],
  recentFrom: number,
): Generator<RecordFields<"prune">> {
  const thinned = folders.map(({ path, exactFrom = 0 }): [TreePath, number] => [path, exactFrom]);
  thinned.push([ROOT, recentFrom]);
  const held = folders.flatMap(({ path, held }) =>
    held.map((hold) => [path, ...hold] as [TreePath, number, number])
  );
  yield { type: "prune", thinned: thinned.filter(([, until]) => until > 0), held };
  for (const { path, dropped } of folders) {
    for (let at = 0; at < dropped.length; at += RECORD_POINTS) {
      const times = dropped.slice(at, at + RECORD_POINTS);
      yield { type: "prune", points: times.map((time) => [path, time]) };
    }
  }
}

function unlessFull(error: unknown): void {
  if (!hasCode(error, "disk-full")) throw error;
}

function nothingAt(path: TreePath): LarderError {
  return new LarderError(
    "not-found",
    `There is nothing at ${quoted(path)} in the backup, at any moment.`,
    "Search for it with `larder find`.",
  );
}
