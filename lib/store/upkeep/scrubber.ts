import { causeOf, LarderError } from "../../core/errors.ts";
import { DAY, HOUR, MiB, SECOND } from "../../core/limits.ts";
import { ROOT } from "../../core/paths.ts";
import type { Verification } from "../../core/protocol.ts";
import { pause, type TaskQueue } from "../../core/scheduling.ts";
import { counted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import type { Jobs, Runtime } from "../base/jobs.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { CORRUPT, explainCorruption } from "../catalog/integrity.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import type { OnCopy } from "../chunks/hot_tier.ts";
import type { Compactor } from "../journal/compactor.ts";
import { dropDamagedCopies } from "./collecting.ts";

/** From the end of one scrub to the start of the next. */
const SCRUB_EVERY_MS = 7 * DAY;
/** Slow enough that nobody notices, and still some 700 GiB a day. */
const SCRUB_BYTES_PER_SECOND = 8 * MiB;

type ScrubProgress = Omit<Verification, "damaged" | "damagedCount">;

interface Needs extends Runtime {
  catalog: Catalog;
  chunks: ChunkStore;
  compactor: Pick<Compactor, "heal">;
  jobs: Jobs;
  /** What the scrub may read from the cold tier in a day, if that is a bucket. */
  coldBytesPerDay?: number;
}

/** Reads everything that is stored: at full speed when asked to, and slowly by itself. */
export class Scrubber {
  readonly #verifies: TaskQueue;
  #progress?: ScrubProgress;
  #verifying: Promise<void> = Promise.resolve();

  constructor(private readonly needs: Needs) {
    this.#verifies = needs.jobs.queue();
    needs.jobs.add({
      name: "The scrub",
      firstRun: () => this.#nextScrub(),
      run: async () => {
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
    return this.#verifying = this.#verifies.run(() => this.#readAll(progress, Infinity))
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
    const { catalog: { marks, tree }, log, now, stopped } = this.needs;
    const began = marks.get("scrubBegan") ?? now();
    marks.set("scrubBegan", began);
    const progress = this.#newProgress();
    let owedMs = 0;
    await this.#readAll(progress, began - 1, async (size) => {
      owedMs += size * SECOND / SCRUB_BYTES_PER_SECOND;
      if (owedMs < SECOND) return;
      await pause(owedMs, stopped);
      owedMs = 0;
    });
    for (const line of progress.notes) log(line);
    const damaged = counted(tree.damagedCount(ROOT), "damaged version");
    log(`The scrub is done: ${damaged}, ${progress.repaired} repaired.`);
  }

  /** Leaves out the packs that have been checked after `checkedBy`. */
  async #readAll(
    progress: ScrubProgress,
    checkedBy: number,
    pace?: (size: number) => Promise<void>,
  ): Promise<void> {
    const { catalog, chunks, compactor, now } = this.needs;
    const healed = await compactor.heal();
    if (healed) progress.notes.push(healed);
    let bad = 0;
    const onCopy: OnCopy = (size, good) => {
      progress.chunks++;
      progress.bytes += size;
      if (!good) bad++;
      return pace?.(size);
    };
    // A chunk that moves to a later pack meanwhile is checked on its way there.
    for (const { name, tier, size } of catalog.packs.uncheckedSince(checkedBy)) {
      if (pace && tier === "cold") await this.#waitForBudget(size);
      const badBefore = bad;
      if (tier === "hot") await chunks.hot.check(name, onCopy);
      else if (!await chunks.cold.check(name, onCopy) && bad === badBefore) {
        progress.notes.push(`The index of the cold pack ${name} is damaged. It is written anew.`);
      }
    }
    await dropDamagedCopies(this.needs);
    progress.repaired = Math.max(0, bad - catalog.chunks.damagedCopyCount());
    catalog.marks.set("scrubEnded", now());
    catalog.marks.set("scrubBegan", undefined);
    chunks.cleanupNeeded.emit();
  }

  /** Waits until the bucket's budget has grown by a pack since the last one, across restarts. */
  async #waitForBudget(size: number): Promise<void> {
    const { catalog: { marks }, coldBytesPerDay, now, stopped } = this.needs;
    if (coldBytesPerDay === undefined) return;
    // The end of a pack is fetched a second time, for its index.
    const wait = (size + Math.min(size, MiB)) * DAY / coldBytesPerDay;
    const due = Math.min(marks.get("scrubFetched") ?? 0, now()) + wait;
    while (now() < due) {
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
    if (marks.get("created") === undefined) marks.set("created", now());
    return (marks.get("scrubEnded") ?? marks.get("created") ?? now()) + SCRUB_EVERY_MS;
  }
}
