import { hasCode, LarderError } from "../../core/errors.ts";
import { DAY, HOUR, MINUTE } from "../../core/limits.ts";
import { ROOT, type TreePath } from "../../core/paths.ts";
import { keeperOf, type Policy } from "../../core/policy.ts";
import type { Pruned } from "../../core/protocol.ts";
import { type TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import { counted, quoted } from "../../core/text.ts";
import { formatSize } from "../../core/units.ts";
import type { Jobs, Runtime } from "../base/jobs.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import type { RecordFields } from "../formats/journal_records.ts";
import type { Compactor } from "../journal/compactor.ts";
import type { JournalWriter } from "../journal/writer.ts";
import type { MassChangeGuard } from "./guard.ts";
import type { Housekeeper } from "./housekeeper.ts";
import {
  agoOf,
  prunableVersions,
  PrunePlan,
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
  compactor: Pick<Compactor, "compact" | "whileIdle">;
  housekeeper: Pick<Housekeeper, "reclaim">;
  guard: Pick<MassChangeGuard, "check" | "neededFrom">;
  space: Pick<Space, "removeReserveFileIfFull">;
  jobs: Jobs;
}

/** The only code that removes what users stored. */
export class Pruner {
  readonly #queue: TaskQueue;

  /** With a policy, it prunes by itself once a day. */
  constructor(private readonly needs: Needs, daily?: Policy) {
    const { catalog: { marks }, jobs, log, now } = needs;
    this.#queue = jobs.queue();
    if (!daily) return;
    jobs.add({
      name: "Pruning",
      firstRun: () =>
        Math.max(now() + FIRST_RUN_MS, Math.min(marks.get("pruned") ?? 0, now()) + DAY),
      run: async () => {
        const pruned = await this.prune(daily, { waste: DAILY_WASTE });
        const points = counted(pruned.restorePoints, "restore point");
        const versions = counted(pruned.versions, "version");
        log(`Pruned ${points} and ${versions}, about ${formatSize(pruned.freedBytes)}.`);
        marks.set("pruned", now());
        return now() + DAY;
      },
      retryMs: HOUR,
    });
  }

  /** Restore points, then versions, then bytes, then the journal. Any prefix of that is safe. */
  prune(policy: Policy, { dryRun = false, waste = 0 } = {}): Promise<Pruned> {
    const { catalog, compactor, guard, journal, now, space, stopped } = this.needs;
    return this.#queue.run(async () => {
      if (!dryRun) await space.removeReserveFileIfFull();
      // Before the transaction, since the guard takes one to pin.
      await guard.check();

      // Restore points. In one transaction, so that no pin comes between choosing and dropping.
      const { folders, keeps } = await journal.transaction(async (txn) => {
        const ago = agoOf(catalog, now());
        const keeps = keeperOf(policy, ago);
        const recentFrom = ago(policy.all ?? 0);
        const folders = thinPoints(catalog, keeps, recentFrom, (path) => guard.neededFrom(path));
        for (const record of dryRun ? [] : recordsOf(folders, recentFrom)) {
          await txn.write(record);
        }
        return { folders, keeps };
      });

      // The versions that no kept restore point shows.
      using plan = new PrunePlan(catalog);
      for await (const version of prunableVersions(catalog, folders, keeps)) {
        stopped.throwIfAborted();
        await plan.add(version);
      }
      const pruned = await plan.summary(folders, dryRun);
      if (dryRun) return pruned;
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
      return pruned;
    });
  }

  /** Removes a path and all below it, with every version, pinned or not, and every trace of names. */
  purge(path: TreePath, { dryRun = false } = {}): Promise<Pruned> {
    const { catalog, compactor, journal, space } = this.needs;
    return this.#queue.run(async () => {
      if (path === ROOT) {
        throw new LarderError("bad-path", "The whole tree cannot be purged.", "Name a path in it.");
      }
      if (!dryRun) await space.removeReserveFileIfFull();
      using plan = new PrunePlan(catalog);
      using _overwriting = catalog.overwriteDeleted();
      // In one transaction, or a commit could put a file into a directory that is about to go.
      const pruned = await compactor.whileIdle(() =>
        journal.transaction(async (txn) => {
          for (const entry of catalog.history.entriesWithin(path)) {
            for (const [version] of catalog.history.versionsOf(entry)) await plan.add(version);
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
      }
      if (pruned.versions === 0) throw nothingAt(path);
      return pruned;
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

/** The first record marks the folders as thinned, so any prefix of them is safe. */
function* recordsOf(
  folders: ThinnedFolder[],
  recentFrom: number,
): Generator<RecordFields<"prune">> {
  const thinned = folders.map(({ path, exactFrom = 0 }): [TreePath, number] => [path, exactFrom]);
  thinned.push([ROOT, recentFrom]);
  yield { type: "prune", thinned: thinned.filter(([, until]) => until > 0) };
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
