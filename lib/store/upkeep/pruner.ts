import { causeOf, hasCode, LarderError } from "../../core/errors.ts";
import { DAY, HOUR, MAX_NAMED_PATHS, MINUTE } from "../../core/limits.ts";
import { nameOf, parentOf, ROOT, type TreePath } from "../../core/paths.ts";
import { keeperOf, type Policy } from "../../core/policy.ts";
import type { Pruned } from "../../core/protocol.ts";
import { TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import { counted, quoted } from "../../core/text.ts";
import { formatSize, isoTime } from "../../core/units.ts";
import { sqlWithin } from "../../system/sqlite.ts";
import { Alarm } from "../base/jobs.ts";
import { removeReserveFileIfFull } from "../base/space.ts";
import type { Compactor } from "../journal/compactor.ts";
import type { StoreParts } from "../recovery/start.ts";
import { agoOf } from "../retention/ages.ts";
import { PrunePlan } from "../retention/doomed.ts";
import { releaseUnusedCold } from "./collecting.ts";
import type { Guard } from "./guard.ts";
import type { Housekeeper } from "./housekeeper.ts";
import { doomedVersions, history, type ThinnedFolder, thinPoints } from "./prune_plan.ts";

/** The daily run leaves this share of a pack dead, or one old chunk would rewrite it every day. */
const DAILY_WASTE = 0.1;
/** The first run waits a little, so that a wrong `--keep` can still be stopped. */
const FIRST_RUN_MS = MINUTE;
/** Dropped restore points in one record, which is read and applied in one go. */
const RECORD_POINTS = 1000;

/** The only code that removes what users stored. */
export class Pruner implements AsyncDisposable {
  readonly #runs = new TaskQueue();
  #alarm?: Alarm;

  constructor(
    private readonly parts: StoreParts,
    private readonly housekeeper: Housekeeper,
    private readonly journal: Compactor,
    private readonly guard: Guard,
  ) {}

  /** From now on it prunes by itself once a day. */
  start(policy: Policy): void {
    const { notes, now } = this.parts;
    this.#alarm = new Alarm(now, () => this.#scheduled(policy));
    this.#alarm.ringBy(
      Math.max(now() + FIRST_RUN_MS, Math.min(notes.get("pruned") ?? 0, now()) + DAY),
    );
  }

  /** Restore points, then versions, then bytes, then the journal. Any prefix of that is safe. */
  prune(policy: Policy, { dryRun = false, waste = 0 } = {}): Promise<Pruned> {
    const { db, disk, ledger, now, stopped } = this.parts;
    return this.#runs.run(async () => {
      if (!dryRun) await removeReserveFileIfFull(disk);
      // Before the turn, since the guard takes one to pin.
      await this.guard.check();
      // In one turn, so that no pin comes between choosing a point and dropping it.
      const { folders, keeps } = await ledger.change(async (turn) => {
        const ago = agoOf(db, now());
        const keeps = keeperOf(policy, ago);
        const recentFrom = ago(policy.all ?? 0);
        const folders = thinPoints(db, keeps, recentFrom, (path) => this.guard.neededFrom(path));
        for (const marks of dryRun ? [] : marksOf(folders, recentFrom)) {
          await turn.write({ type: "prune", time: turn.time(), ...marks });
        }
        return { folders, keeps };
      });
      using doomed = new PrunePlan(this.parts);
      for await (const version of doomedVersions(db, folders, keeps)) {
        stopped.throwIfAborted();
        await doomed.add(version);
      }
      const pruned = await summaryOf(doomed, folders, dryRun);
      if (dryRun) return pruned;
      await this.journal.notDuringRewrite(async () => {
        for (const versions of doomed.pages()) {
          stopped.throwIfAborted();
          await ledger.change((turn) => turn.write({ type: "prune", time: turn.time(), versions }));
          await yieldIfDue();
        }
      });
      await this.#reclaim(waste);
      // The journal is right without this, so a disk too full for it is no failure.
      if (pruned.versions + pruned.restorePoints > 0) {
        await this.journal.rewrite().catch(unlessFull);
      }
      return pruned;
    });
  }

  /** Removes a path and all below it, with every version, pinned or not, and every trace of names. */
  purge(path: TreePath, { dryRun = false } = {}): Promise<Pruned> {
    const { db, disk, ledger } = this.parts;
    return this.#runs.run(async () => {
      if (path === ROOT) {
        throw new LarderError("bad-path", "The whole tree cannot be purged.", "Name a path in it.");
      }
      if (!dryRun) await removeReserveFileIfFull(disk);
      using doomed = new PrunePlan(this.parts);
      using cleanup = new DisposableStack();
      db.exec("PRAGMA secure_delete = ON");
      cleanup.defer(() => db.exec("PRAGMA secure_delete = OFF"));
      // In one turn, or a commit could put a file into a directory that is about to go.
      const pruned = await this.journal.notDuringRewrite(() =>
        ledger.change(async (turn) => {
          for (const entry of this.#entriesDeepestFirst(path)) {
            for (const [version] of history(db, entry)) await doomed.add(version);
          }
          const pruned = await summaryOf(doomed, [], dryRun);
          for (const versions of dryRun ? [] : doomed.pages()) {
            await turn.write({ type: "prune", time: turn.time(), versions, purging: path });
          }
          return pruned;
        })
      );
      // Even if nothing was found, since an earlier purge may have been cut off before this.
      if (!dryRun) {
        await this.#reclaim(0);
        await this.journal.rewrite();
        db.emptyLog();
      }
      if (doomed.count === 0) throw nothingAt(path);
      return pruned;
    });
  }

  *#entriesDeepestFirst(path: TreePath): Generator<number> {
    const { db } = this.parts;
    const dirs = `SELECT id FROM dirs WHERE ${sqlWithin("path", 1)} ORDER BY path DESC`;
    for (const dir of db.column<number>(dirs, path)) {
      yield* db.column<number>("SELECT id FROM entries WHERE dir = ?", dir);
    }
    const own =
      "SELECT e.id FROM entries e JOIN dirs d ON d.id = e.dir WHERE d.path = ? AND name = ?";
    yield* db.column<number>(own, parentOf(path), nameOf(path));
  }

  async #reclaim(waste: number): Promise<void> {
    // A pack that the catalog has missed holds such bytes too. Housekeeping reports a failure.
    await this.parts.cold.recover().catch(() => {});
    await releaseUnusedCold(this.parts);
    await this.housekeeper.reclaim(waste);
    // What a download still holds goes when that ends.
    this.parts.onRelease();
    this.parts.onNames();
  }

  async #scheduled(policy: Policy): Promise<number> {
    const { log, notes, now, stopped } = this.parts;
    try {
      const { restorePoints, versions, freedBytes } = await this.prune(policy, {
        waste: DAILY_WASTE,
      });
      const counts = `${counted(restorePoints, "restore point")} and ${
        counted(versions, "version")
      }`;
      log(`Pruned ${counts}, about ${formatSize(freedBytes)}.`);
      notes.set("pruned", now());
      return now() + DAY;
    } catch (error) {
      if (!stopped.aborted) log(`Pruning failed, and will be tried in an hour: ${causeOf(error)}`);
      return now() + HOUR;
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#alarm?.[Symbol.asyncDispose]();
    await this.#runs.run(() => {});
  }
}

/** What each record says. The first marks the folders as thinned, so any prefix of them is safe. */
function* marksOf(
  folders: ThinnedFolder[],
  recentFrom: number,
): Generator<Partial<Record<"points" | "thinned", [TreePath, number][]>>> {
  const thinned = folders.map(({ path, exactFrom = 0 }): [TreePath, number] => [path, exactFrom]);
  yield { thinned: thinned.concat([[ROOT, recentFrom]]).filter(([, until]) => until > 0) };
  for (const { path, dropped } of folders) {
    for (let at = 0; at < dropped.length; at += RECORD_POINTS) {
      yield { points: dropped.slice(at, at + RECORD_POINTS).map((time) => [path, time]) };
    }
  }
}

async function summaryOf(
  doomed: PrunePlan,
  folders: ThinnedFolder[],
  dryRun: boolean,
): Promise<Pruned> {
  return {
    dryRun,
    restorePoints: folders.reduce((sum, { dropped }) => sum + dropped.length, 0),
    versions: doomed.count,
    originalBytes: doomed.originalBytes,
    freedBytes: await doomed.freedBytes(),
    folders: folders.map(({ path, kept, dropped }) => ({
      path,
      keptCount: kept.length,
      droppedCount: dropped.length,
      dropped: dropped.slice(0, MAX_NAMED_PATHS).map(isoTime),
    })),
    sample: doomed.sample,
  };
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
