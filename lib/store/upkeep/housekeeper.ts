/**
 * Upkeep is what the store does by itself, through the runner in base/jobs.ts: the housekeeper
 * here, the scrubber, the pruner, the monitor with its guard, the rewarmer, and all in `mirrors/`.
 *
 * Only the housekeeper removes packs from the catalog. A round collects the copies that nothing
 * needs, repacks to give their space back, and cools what is due. Nothing is removed until its
 * replacement is durable and has been read back, and `RemovalProof` has the last word.
 */
import { hasCode } from "../../core/errors.ts";
import { MINUTE, SECOND, UNFINISHED_UPLOAD_MS } from "../../core/limits.ts";
import type { TaskQueue } from "../../core/scheduling.ts";
import type { Job, Jobs } from "../base/jobs.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { OnlyHot } from "../catalog/hot_copies.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import type { ColdWriter } from "../chunks/cold_writer.ts";
import { collectGarbage, type CollectingNeeds, dropDamagedCopies } from "./collecting.ts";
import { cool, type CoolingNeeds, dueGroups } from "./cooling.ts";
import { type ProofNeeds, RemovalProof } from "./removal_proof.ts";
import { removeEmptyPacks, repackCold, repackHot, type RepackingNeeds } from "./repacking.ts";

/** A pack is rewritten when this share of it is dead, so no byte is copied over and over. */
const TOLERATED_WASTE = 0.3;
/** Rounds are a tenth of the idle time apart, within these, so that trickling files share packs. */
const MIN_GAP_MS = 200;
const MAX_GAP_MS = MINUTE;
const MIN_RETRY_MS = 2 * SECOND;

interface Needs
  extends CollectingNeeds, CoolingNeeds, ProofNeeds, Pick<RepackingNeeds, "makeRoom"> {
  catalog: Catalog;
  chunks: ChunkStore;
  space: Space;
  jobs: Jobs;
  coldAfter: number;
  /** Then chunks get their cold copy early, which leaves time to send it. */
  hasMirrors: boolean;
  newColdWriter(): ColdWriter;
}

type Round = Needs & RepackingNeeds;

export class Housekeeper {
  readonly #rounds: TaskQueue;
  readonly #job: Job;
  /** The age at which a chunk gets its cold copy. */
  readonly #copyAfter: number;
  #onlyHot?: OnlyHot;
  #isHurried = false;

  constructor(private readonly needs: Needs) {
    const { chunks, coldAfter, hasMirrors, jobs, journal, now } = needs;
    const gap = Math.min(Math.max(coldAfter / 10, MIN_GAP_MS), MAX_GAP_MS);
    const soon = (): number => now() + Math.min(gap, SECOND);
    this.#copyAfter = hasMirrors ? coldAfter / 2 : coldAfter;
    this.#rounds = jobs.queue();
    const job = this.#job = jobs.add({
      name: "Housekeeping",
      firstRun: soon,
      run: () => this.runRound().then(async () => Math.max(await this.#nextDue(), now() + gap)),
      retryMs: Math.max(gap, MIN_RETRY_MS),
    });
    const whenDue = (): void => job.runBy(now() + Math.max(this.#copyAfter, gap));
    chunks.written.listen(whenDue);
    journal.written.listen(({ type }) => (type === "commit" || type === "draft") && whenDue());
    chunks.cleanupNeeded.listen(() => job.runBy(soon()));
  }

  /** Makes the next round come soon, and give a cold copy to every chunk, whatever its age. */
  hurry(): void {
    if (!this.#isHurried) this.#job.runBy(this.needs.now());
    this.#isHurried = true;
  }

  /** For other work that changes which packs the catalog lists. */
  betweenRounds<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.#rounds.run(work);
  }

  /** One round. */
  runRound(): Promise<void> {
    return this.#round(async (needs, writer) => {
      // Cooling must go on while the cold store cannot give the packs that are to be rewritten.
      const outage = await this.#free(needs, writer, TOLERATED_WASTE)
        .catch((error) =>
          hasCode(error, "unavailable", "cold-store") ? error : Promise.reject(error)
        );
      const usedBy = needs.now() - needs.coldAfter;
      // With mirrors, the young go with the old, so that they get few packs and are whole up to now.
      const takesAll = this.#isHurried ||
        (needs.hasMirrors && await this.#firstCopyDue() <= needs.now());
      const arrivedBy = takesAll ? Number.MAX_SAFE_INTEGER / 2 : needs.now() - this.#copyAfter;
      for await (const group of dueGroups(needs, { usedBy, arrivedBy })) {
        // A short disk has no room for a cache.
        await cool(needs, writer, group, writer.isShortOfRoom ? Infinity : usedBy);
        // A half-empty pack is about to lose its other half, so copying that out can wait.
        await removeEmptyPacks(needs, "hot");
      }
      if (takesAll) this.#isHurried = false;
      await repackHot(needs, TOLERATED_WASTE);
      if (outage) throw outage;
      await repackCold(needs, writer, TOLERATED_WASTE);
    });
  }

  /** Gives back the space of what nothing uses. With `waste` 0, no dead byte stays in any pack. */
  reclaim(waste: number): Promise<void> {
    return this.#round((needs, writer) => this.#free(needs, writer, waste));
  }

  #round(work: (needs: Round, writer: ColdWriter) => Promise<void>): Promise<void> {
    const { catalog, newColdWriter, now, space } = this.needs;
    return this.#rounds.run(() =>
      space.withDiskErrors(async () => {
        await space.removeReserveFileIfFull();
        using proof = new RemovalProof(this.needs);
        await work({ ...this.needs, proof }, newColdWriter());
        catalog.marks.sampleUsage(now());
        await catalog.shrink();
        await space.writeReserveFile(catalog.packs.totals().size);
      })
    );
  }

  /** Removes whole packs before it writes any, so that a full disk gets better with each step. */
  async #free(needs: Round, writer: ColdWriter, waste: number): Promise<void> {
    await collectGarbage(needs);
    await removeEmptyPacks(needs, "hot");
    try {
      await removeEmptyPacks(needs, "cold");
      await dropDamagedCopies(needs);
    } finally {
      // Also when the bucket cannot be reached.
      await repackHot(needs, waste);
    }
    await repackCold(needs, writer, waste);
  }

  async #nextDue(): Promise<number> {
    const { catalog, coldAfter } = this.needs;
    if (catalog.chunks.hasGarbage()) return 0;
    const times = catalog.uncommitted.drafts().map(({ time }) => catalog.labels.timeOf(time));
    const oldestDraft = times.reduce((a, b) => Math.min(a, b), Infinity);
    const idle = await catalog.hot.nextDue(coldAfter);
    return Math.min(oldestDraft + UNFINISHED_UPLOAD_MS, idle, await this.#firstCopyDue());
  }

  async #firstCopyDue(): Promise<number> {
    const { catalog } = this.needs;
    this.#onlyHot = await catalog.hot.firstOnlyHot(this.#onlyHot);
    return this.#onlyHot ? catalog.labels.timeOf(this.#onlyHot.stamp) + this.#copyAfter : Infinity;
  }
}
