import { causeOf, hasCode, LarderError } from "../../core/errors.ts";
import { HOUR } from "../../core/limits.ts";
import { ROOT } from "../../core/paths.ts";
import type { Verification } from "../../core/protocol.ts";
import type { TaskQueue } from "../../core/scheduling.ts";
import { counted } from "../../core/text.ts";
import { isoTime } from "../../core/times.ts";
import type { Disk } from "../../system/disk.ts";
import type { MirrorHistory } from "../backends/mirror_history.ts";
import { Emitter } from "../base/coordination.ts";
import type { Jobs, Runtime } from "../base/jobs.ts";
import { protectSmallFiles, repairSmallFiles } from "../base/small_files.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { CORRUPT, explainCorruption } from "../catalog/integrity.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import type { OnCopy } from "../chunks/hot_tier.ts";
import type { Compactor } from "../journal/compactor.ts";
import { dropDamagedCopies, relistLostChunks } from "./collecting.ts";
import type { Mirrors } from "./mirrors/mirrors.ts";
import { newPace, type Pace, SCRUB_EVERY_MS, waitForBudget } from "./pacing.ts";

type ScrubProgress = Omit<Verification, "damaged" | "damagedCount">;

interface Needs extends Runtime {
  catalog: Catalog;
  chunks: ChunkStore;
  disk: Disk;
  history: Pick<MirrorHistory, "whileUnchanged">;
  compactor: Pick<Compactor, "audit">;
  mirrors: Pick<Mirrors, "lookAgain" | "verify">;
  jobs: Jobs;
  /** What the scrub may read from the cold tier in a day, if that is a bucket. */
  coldBytesPerDay?: number;
}

/** Reads everything that is stored: at full speed when asked to, and slowly by itself. */
export class Scrubber {
  readonly #verifies: TaskQueue;
  /** Everything has been read, and the catalog has been found right. */
  readonly passed = new Emitter();
  /** A damaged pack gets none, and is left to the scrub. */
  readonly #triedParity = new Set<string>();
  #progress?: ScrubProgress;
  #verifying: Promise<void> = Promise.resolve();

  constructor(private readonly needs: Needs) {
    this.#verifies = needs.jobs.queue();
    needs.jobs.add({
      name: "The scrub",
      firstRun: needs.now,
      run: async () => {
        await this.addParity();
        if (this.#nextScrub() <= needs.now()) await this.scrub();
        return Math.max(this.#nextScrub(), needs.now() + HOUR);
      },
      retryMs: HOUR,
    });
  }

  /** Starts a verify unless one is running, and ends when that is over. It never rejects. */
  verify(): Promise<void> {
    if (this.#progress?.running) return this.#verifying;
    const progress = this.#progress = this.#newProgress();
    return this.#verifying = this.#verifies.run(async () => {
      await this.#readAll(progress, Infinity);
      const repairs = this.needs.repairs.take();
      progress.notes.push(...repairs);
      progress.repaired += repairs.length;
    })
      .catch((error) => {
        const hint = "Mend the cause and verify again.";
        const known = error instanceof LarderError ? error : explainCorruption(error);
        progress.error = (known ?? new LarderError("internal", causeOf(error), hint)).toJSON();
      }).finally(() => progress.running = false);
  }

  /** The running verify, or the last one since the server started. */
  verification(): Verification | undefined {
    const [progress, { tree }] = [this.#progress, this.needs.catalog];
    if (!progress) return undefined;
    return progress.running || progress.error?.message === CORRUPT.message
      ? { ...progress, damagedCount: 0, damaged: [] }
      : { ...progress, damagedCount: tree.damagedCount(ROOT), damaged: tree.damagedVersions(ROOT) };
  }

  /** A scrub, without waiting for its time. A restart goes on where it was. */
  async scrub(): Promise<void> {
    const { catalog: { marks, tree }, log, now } = this.needs;
    const began = marks.past("scrubBegan", now()) ?? now();
    marks.set("scrubBegan", began);
    const progress = this.#newProgress();
    await this.#readAll(progress, began - 1, newPace(this.needs.stopped));
    const damaged = counted(tree.damagedCount(ROOT), "damaged version");
    log(`The scrub is done: ${damaged}, ${progress.repaired} repaired.`);
  }

  /** For the packs of format 1, and for one whose parity a crash has cost. It goes as a scrub does. */
  async addParity(): Promise<void> {
    const { catalog, chunks: { cold } } = this.needs;
    const pace = newPace(this.needs.stopped);
    for (const name of cold.unprotectedPacks()) {
      if (this.#triedParity.has(name)) continue;
      await this.#waitForBudget(catalog.packs.named(name)?.size ?? 0);
      await cold.check(name, pace);
      this.#triedParity.add(name);
    }
  }

  /** Leaves out the packs that have been checked after `checkedBy`. */
  async #readAll(
    progress: ScrubProgress,
    checkedBy: number,
    pace?: Pace,
  ): Promise<void> {
    const { catalog, chunks, compactor, disk, history, mirrors, now, repairs } = this.needs;
    await history.whileUnchanged(() => repairSmallFiles(disk, repairs));
    // The catalog may lack a record for want of room, and the packs are worth reading all the same.
    const isAudited = await compactor.audit().then(() => true, (error) => {
      if (!hasCode(error, "disk-full")) throw error;
      progress.notes.push("The disk is too full to compare the catalog with the journal.");
    });
    await history.whileUnchanged(() => protectSmallFiles(disk, catalog.position().store, repairs));
    // By themselves the mirrors are scrubbed apart, so that none holds up this scrub.
    if (!pace) await mirrors.lookAgain();
    let bad = 0;
    const onCopy: OnCopy = (size, good) => {
      progress.chunks++;
      progress.bytes += size;
      if (!good) bad++;
      return pace?.(size);
    };
    // A chunk that moves to a later pack meanwhile is checked on its way there.
    for (const { name, tier, size } of catalog.packs.uncheckedSince(checkedBy, now)) {
      if (pace && tier === "cold") await this.#waitForBudget(size);
      const badBefore = bad;
      if (tier === "hot") await chunks.hot.check(name, onCopy);
      else if (!await chunks.cold.check(name, onCopy) && bad === badBefore) {
        repairs.report(`The index of the cold pack ${name} is damaged. It is written anew.`);
      }
    }
    const { notes = [], failure } = pace ? {} : await mirrors.verify();
    progress.notes.push(...notes);
    await relistLostChunks(this.needs, catalog.packs.all());
    await dropDamagedCopies(this.needs);
    progress.repaired = Math.max(0, bad - catalog.chunks.damagedCopyCount());
    if (failure) throw failure;
    catalog.marks.set("scrubEnded", now());
    catalog.marks.set("scrubBegan", undefined);
    chunks.cleanupNeeded.emit();
    if (isAudited) this.passed.emit();
  }

  #waitForBudget(size: number): Promise<void> {
    return waitForBudget(this.needs, "scrubFetched", this.needs.coldBytesPerDay, size);
  }

  #newProgress(): ScrubProgress {
    const { catalog, now } = this.needs;
    const counts = { chunks: 0, bytes: 0, totalBytes: catalog.packs.totals().live, repaired: 0 };
    return { running: true, startedAt: isoTime(now()), ...counts, notes: [] };
  }

  #nextScrub(): number {
    const { catalog: { marks }, now } = this.needs;
    if (marks.get("scrubBegan") !== undefined) return now();
    if (marks.past("created", now()) === undefined) marks.set("created", now());
    return (marks.past("scrubEnded", now()) ?? marks.get("created") ?? now()) + SCRUB_EVERY_MS;
  }
}
