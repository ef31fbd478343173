import { MINUTE, SECOND } from "../../core/limits.ts";
import type { OffSiteStatus } from "../../core/protocol.ts";
import { pause, type TaskQueue } from "../../core/scheduling.ts";
import { isoTime } from "../../core/units.ts";
import type { MovingBackend } from "../backends/moving.ts";
import type { Disk } from "../base/disk.ts";
import type { Jobs, Runtime } from "../base/jobs.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { ColdTier } from "../chunks/cold_tier.ts";
import { isBehind, type JournalExtent } from "../formats/journal_records.ts";
import { JournalCopy } from "./journal_copy.ts";

/** The journal goes at least this often while it grows. Each time costs a request. */
const MAX_GAP_MS = MINUTE;
/** A stop waits this long for the last records to go. */
const LAST_COPY_MS = 3 * SECOND;

/** The mark up to which the bucket has every version, and every pack. */
export const OFF_SITE_UNTIL = "offSiteUntil";

interface Needs extends Pick<Runtime, "now" | "stopped"> {
  disk: Disk;
  catalog: Catalog;
  cold: Pick<ColdTier, "recover">;
  offSite: MovingBackend;
  jobs: Jobs;
  coldAfter: number;
}

/** Keeps the bucket's journal close behind the local one, and moves a local cold tier over. */
export class OffSiteCopy {
  readonly #queue: TaskQueue;
  readonly #journal: JournalCopy;
  #copied?: JournalExtent;
  /** When a record was first seen that the bucket lacks. */
  #behindSince?: number;

  constructor(private readonly needs: Needs) {
    const { coldAfter, disk, jobs, now, offSite } = needs;
    const gap = Math.min(Math.max(coldAfter, SECOND), MAX_GAP_MS);
    this.#queue = jobs.queue();
    this.#journal = new JournalCopy(disk, offSite.bucket);
    jobs.add({
      name: "The off-site copy",
      firstRun: now,
      run: () => this.copy().then(() => now() + (offSite.unmovedBytes > 0 ? 0 : gap)),
      retryMs: gap,
    });
  }

  /** Copies the journal, and then moves packs until that is done or the journal is due again. */
  copy(): Promise<void> {
    const { catalog, cold, now, offSite, stopped } = this.needs;
    return this.#queue.run(async () => {
      await cold.recover();
      const position = catalog.position();
      if (isBehind(this.#copied, position) || offSite.bucket.health.problem) {
        this.#behindSince ??= now();
        await this.#journal.update(position);
        this.#copied = position;
        this.#behindSince = undefined;
      }
      const until = now() + MAX_GAP_MS;
      while (!stopped.aborted && now() < until && await offSite.movePack());
      // Until every pack has moved, nothing may count as cold.
      const time = offSite.unmovedBytes === 0 ? position.time : 0;
      if (catalog.marks.get(OFF_SITE_UNTIL) !== time) catalog.marks.set(OFF_SITE_UNTIL, time);
    });
  }

  status(): OffSiteStatus {
    const { catalog, now, offSite: { bucket, unmovedBytes } } = this.needs;
    const position = catalog.position();
    const onlyHot = Math.max(0, catalog.chunks.totalBytes() - catalog.packs.totals("cold").live);
    const since = Math.min(
      isBehind(this.#copied, position) ? this.#behindSince ?? position.time : Infinity,
      onlyHot > 0 ? catalog.hot.oldestOnlyHot() ?? Infinity : Infinity,
      unmovedBytes > 0 ? now() : Infinity,
    );
    const until = catalog.marks.get(OFF_SITE_UNTIL);
    return {
      url: bucket.settings.url,
      behindSince: since === Infinity ? null : isoTime(since),
      waitingBytes: onlyHot + unmovedBytes,
      journalUntil: until ? isoTime(until) : null,
      problem: bucket.health.problem?.toJSON(),
    };
  }

  /** Call it before the store's requests to the bucket are aborted. */
  async copyLastRecords(): Promise<void> {
    const { catalog, offSite } = this.needs;
    if (!this.#copied || !isBehind(this.#copied, catalog.position())) return;
    if (offSite.bucket.health.problem) return;
    const done = new AbortController();
    const copied = this.#queue.run(() => this.#journal.update(catalog.position()));
    await Promise.race([copied.catch(() => {}), pause(LAST_COPY_MS, done.signal)]);
    done.abort();
  }
}
