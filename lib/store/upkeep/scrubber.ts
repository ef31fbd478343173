import { causeOf, hasCode, LarderError } from "../../core/errors.ts";
import { DAY, HOUR, MiB, SECOND } from "../../core/limits.ts";
import { ROOT } from "../../core/paths.ts";
import type { Verification } from "../../core/protocol.ts";
import { pause, type TaskQueue } from "../../core/scheduling.ts";
import { counted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import type { Disk } from "../../system/disk.ts";
import { Emitter } from "../base/coordination.ts";
import type { Jobs, Runtime } from "../base/jobs.ts";
import { protectSmallFiles, repairSmallFiles } from "../base/small_files.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { CORRUPT, explainCorruption } from "../catalog/integrity.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import type { OnCopy } from "../chunks/hot_tier.ts";
import type { Compactor } from "../journal/compactor.ts";
import { dropDamagedCopies, relistLostChunks } from "./collecting.ts";
import type { OffSiteCopy } from "./off_site_copy.ts";

/** From the end of one scrub to the start of the next. */
const SCRUB_EVERY_MS = 7 * DAY;
/** Slow enough that nobody notices, and still some 700 GiB a day. */
const SCRUB_BYTES_PER_SECOND = 8 * MiB;

type ScrubProgress = Omit<Verification, "damaged" | "damagedCount">;

interface Needs extends Runtime {
  catalog: Catalog;
  chunks: ChunkStore;
  disk: Disk;
  compactor: Pick<Compactor, "audit">;
  offSiteCopy?: Pick<OffSiteCopy, "check">;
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
    await this.#readAll(progress, began - 1, this.#pacer());
    const damaged = counted(tree.damagedCount(ROOT), "damaged version");
    log(`The scrub is done: ${damaged}, ${progress.repaired} repaired.`);
  }

  /** For the packs of format 1, and for one whose parity a crash has cost. It goes as a scrub does. */
  async addParity(): Promise<void> {
    const { catalog, chunks: { cold } } = this.needs;
    const pace = this.#pacer();
    for (const name of cold.unprotectedPacks()) {
      if (this.#triedParity.has(name)) continue;
      await this.#waitForBudget(catalog.packs.named(name)?.size ?? 0);
      await cold.check(name, pace);
      this.#triedParity.add(name);
    }
  }

  #pacer(): (size: number) => Promise<void> {
    let owedMs = 0;
    return async (size) => {
      owedMs += size * SECOND / SCRUB_BYTES_PER_SECOND;
      if (owedMs < SECOND) return;
      await pause(owedMs, this.needs.stopped);
      owedMs = 0;
    };
  }

  /** Leaves out the packs that have been checked after `checkedBy`. */
  async #readAll(
    progress: ScrubProgress,
    checkedBy: number,
    pace?: (size: number) => Promise<void>,
  ): Promise<void> {
    const { catalog, chunks, compactor, disk, now, offSiteCopy, repairs } = this.needs;
    await repairSmallFiles(disk, repairs);
    // The catalog may lack a record for want of room, and the packs are worth reading all the same.
    const isAudited = await compactor.audit().then(() => true, (error) => {
      if (!hasCode(error, "disk-full")) throw error;
      progress.notes.push("The disk is too full to compare the catalog with the journal.");
    });
    await protectSmallFiles(disk, catalog.position().store, repairs);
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
    await offSiteCopy?.check();
    await relistLostChunks(this.needs, catalog.packs.all());
    await dropDamagedCopies(this.needs);
    progress.repaired = Math.max(0, bad - catalog.chunks.damagedCopyCount());
    catalog.marks.set("scrubEnded", now());
    catalog.marks.set("scrubBegan", undefined);
    chunks.cleanupNeeded.emit();
    if (isAudited) this.passed.emit();
  }

  /** Waits until the bucket's budget has grown by a pack since the last one, across restarts. */
  async #waitForBudget(size: number): Promise<void> {
    const { catalog: { marks }, coldBytesPerDay, now, stopped } = this.needs;
    if (coldBytesPerDay === undefined) return;
    // The end of a pack is fetched a second time, for its index.
    const wait = (size + Math.min(size, MiB)) * DAY / coldBytesPerDay;
    const due = (marks.past("scrubFetched", now()) ?? 0) + wait;
    while (now() < due && due - now() <= wait) {
      await pause(Math.min(due - now(), HOUR), stopped);
      stopped.throwIfAborted();
    }
    marks.set("scrubFetched", now());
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
