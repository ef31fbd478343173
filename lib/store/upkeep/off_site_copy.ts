import { causeOf } from "../../core/errors.ts";
import { MINUTE, SECOND } from "../../core/limits.ts";
import type { OffSiteStatus } from "../../core/protocol.ts";
import { pause, TaskQueue } from "../../core/scheduling.ts";
import { isoTime } from "../../core/units.ts";
import type { OffSite } from "../backends/bucket.ts";
import { Alarm } from "../base/jobs.ts";
import { positionOf } from "../journal/position.ts";
import type { StoreParts } from "../recovery/start.ts";

/** The journal goes at least this often while it grows. Each time costs a request. */
const MAX_GAP_MS = MINUTE;
/** A stop waits this long for the last records to go. */
const LAST_COPY_MS = 3 * SECOND;

const OLDEST_WAITING = `SELECT used FROM hot h WHERE NOT damaged
  AND NOT EXISTS (SELECT 1 FROM cold WHERE chunk = h.chunk)
  AND EXISTS (SELECT 1 FROM parts WHERE chunk = h.chunk) ORDER BY chunk LIMIT 1`;

/** Keeps the bucket's journal close behind the local one, and moves a local cold tier over. */
export class OffSiteCopy implements AsyncDisposable {
  readonly #alarm: Alarm;
  readonly #runs = new TaskQueue();
  #copied?: { generation: number; applied: number };
  /** When a record was first seen that the bucket lacks. */
  #behindSince?: number;
  #lastFailure?: string;

  constructor(private readonly parts: StoreParts, private readonly offSite: OffSite) {
    this.#alarm = new Alarm(parts.now, () => this.#scheduled());
  }

  start(): void {
    this.#alarm.ringBy(this.parts.now());
  }

  /** Copies the journal, and then moves packs until that is done or the journal is due again. */
  copy(): Promise<void> {
    const { cold, db, notes, now, stopped } = this.parts;
    return this.#runs.run(async () => {
      await cold.recover();
      const position = positionOf(db)!;
      if (this.#isBehind() || this.offSite.problem) {
        this.#behindSince ??= now();
        await this.offSite.copyJournal(position);
        this.#copied = position;
        this.#behindSince = undefined;
      }
      const until = now() + MAX_GAP_MS;
      while (!stopped.aborted && now() < until && await this.offSite.movePack());
      // Until every pack has moved, nothing may count as cold.
      const time = this.offSite.unmovedBytes === 0 ? position.time : 0;
      if (notes.get("offSiteUntil") !== time) notes.set("offSiteUntil", time);
    });
  }

  status(): OffSiteStatus {
    const { db, notes, now } = this.parts;
    const { problem, settings, unmovedBytes } = this.offSite;
    const unique = db.value<number>("SELECT bytes FROM chunk_total")!;
    const cold = db.value<number>("SELECT total(live) FROM packs WHERE tier = 'cold'")!;
    const journalSince = this.#isBehind() ? this.#behindSince ?? positionOf(db)!.time : Infinity;
    const bytesSince = unique > cold ? db.value<number>(OLDEST_WAITING) : undefined;
    const since = Math.min(
      journalSince,
      bytesSince ?? Infinity,
      unmovedBytes > 0 ? now() : Infinity,
    );
    const until = notes.get("offSiteUntil");
    return {
      url: settings.url,
      behindSince: since === Infinity ? null : isoTime(since),
      waitingBytes: Math.max(0, unique - cold) + unmovedBytes,
      journalUntil: until ? isoTime(until) : null,
      problem: problem?.toJSON(),
    };
  }

  #isBehind(): boolean {
    const { generation, applied } = positionOf(this.parts.db)!;
    return generation !== this.#copied?.generation || applied !== this.#copied.applied;
  }

  async #scheduled(): Promise<number> {
    const { coldAfter, log, now, stopped } = this.parts;
    try {
      await this.copy();
      if (this.#lastFailure) log("The off-site copy works again.");
      this.#lastFailure = undefined;
      if (this.offSite.unmovedBytes > 0) return now();
    } catch (error) {
      const kind = (error as { code?: string }).code ?? causeOf(error);
      if (!stopped.aborted && kind !== this.#lastFailure) {
        log(`The off-site copy failed, and will be tried again: ${causeOf(error)}`);
      }
      this.#lastFailure = kind;
    }
    return now() + Math.min(Math.max(coldAfter, SECOND), MAX_GAP_MS);
  }

  /** Call it before the store's requests to the bucket are aborted. */
  async copyLastRecords(): Promise<void> {
    if (!this.#copied || !this.#isBehind() || this.offSite.problem) return;
    const done = new AbortController();
    const copied = this.#runs.run(() => this.offSite.copyJournal(positionOf(this.parts.db)!));
    await Promise.race([copied.catch(() => {}), pause(LAST_COPY_MS, done.signal)]);
    done.abort();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#alarm[Symbol.asyncDispose]();
    await this.#runs.run(() => {});
  }
}
