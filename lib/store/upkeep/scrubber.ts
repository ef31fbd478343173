import { causeOf, LarderError } from "../../core/errors.ts";
import { DAY, HOUR, MiB, SECOND } from "../../core/limits.ts";
import { ROOT } from "../../core/paths.ts";
import type { Verification } from "../../core/protocol.ts";
import { pause } from "../../core/scheduling.ts";
import { counted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import { Alarm } from "../base/jobs.ts";
import { countDamaged, listDamaged } from "../catalog/damage.ts";
import { CORRUPT, explainCorruption } from "../catalog/integrity.ts";
import type { Compactor } from "../journal/compactor.ts";
import type { StoreParts } from "../recovery/start.ts";
import { dropDamagedCopies } from "./collecting.ts";
import { checkColdPack, checkHotPack, type OnCopy } from "./pack_check.ts";

/** From the end of one scrub to the start of the next. */
const SCRUB_EVERY_MS = 7 * DAY;
/** Slow enough that nobody notices, and still some 700 GiB a day. */
const SCRUB_BYTES_PER_SECOND = 8 * MiB;

type Progress = Omit<Verification, "damaged" | "damagedCount">;

const NEXT_PACK = `SELECT n, name, tier, size FROM packs WHERE n > ? AND n <= ? AND checked <= ?
  ORDER BY n LIMIT 1`;

/** Reads everything that is stored: at full speed when asked to, and slowly by itself. */
export class Scrubber implements AsyncDisposable {
  readonly #alarm: Alarm;
  #progress?: Progress;
  #verifying: Promise<void> = Promise.resolve();

  constructor(private readonly parts: StoreParts, private readonly journal: Compactor) {
    this.#alarm = new Alarm(parts.now, () => this.#scheduledScrub());
  }

  /** From now on, scrubs run by themselves. */
  start(): void {
    this.#alarm.ringBy(this.#nextScrub());
  }

  /** Starts a verify unless one is running, and ends when that is over. It never rejects. */
  verify(): Promise<void> {
    if (this.#progress?.running) return this.#verifying;
    const progress = this.#progress = this.#newProgress();
    return this.#verifying = this.#readAll(progress, Infinity).catch((error) => {
      const hint = "Mend the cause and verify again.";
      const known = error instanceof LarderError ? error : explainCorruption(error);
      progress.error = (known ?? new LarderError("internal", causeOf(error), hint)).toJSON();
    }).finally(() => progress.running = false);
  }

  /** The running verify, or the last one since the server started. */
  verification(): Verification | undefined {
    if (!this.#progress) return undefined;
    const { db, tree } = this.parts;
    const isUnfinished = this.#progress.running ||
      this.#progress.error?.message === CORRUPT.message;
    if (isUnfinished) return { ...this.#progress, damagedCount: 0, damaged: [] };
    const damaged = listDamaged(db, tree, ROOT);
    return { ...this.#progress, damagedCount: countDamaged(db, ROOT), damaged };
  }

  /** A scrub, without waiting for its time. A restart goes on where it was. */
  async scrub(): Promise<void> {
    const { db, log, notes, now, stopped } = this.parts;
    const began = notes.get("scrubBegan") ?? now();
    notes.set("scrubBegan", began);
    const progress = this.#newProgress();
    let unpaid = 0;
    await this.#readAll(progress, began - 1, async (size) => {
      unpaid += size * SECOND / SCRUB_BYTES_PER_SECOND;
      if (unpaid < SECOND) return;
      await pause(unpaid, stopped);
      unpaid = 0;
    });
    const damaged = countDamaged(db, ROOT);
    progress.notes.forEach(log);
    log(
      `The scrub is done: ${counted(damaged, "damaged version")}, ${progress.repaired} repaired.`,
    );
  }

  /** Leaves out the packs that have been checked after `checkedBy`. */
  async #readAll(
    progress: Progress,
    checkedBy: number,
    pace?: (size: number) => Promise<void>,
  ): Promise<void> {
    const { parts } = this;
    const { db, notes, now } = parts;
    const healed = await this.journal.heal();
    if (healed) progress.notes.push(healed);
    // A chunk that moves to a later pack meanwhile is checked on its way there.
    const last = db.value<number>("SELECT max(n) FROM packs") ?? 0;
    let bad = 0;
    const onCopy: OnCopy = (size, good) => {
      progress.chunks++;
      progress.bytes += size;
      if (!good) bad++;
      return pace?.(size);
    };
    for (let after = 0;;) {
      const pack = db.get<{ n: number; name: string; tier: string; size: number }>(
        NEXT_PACK,
        after,
        last,
        checkedBy,
      );
      if (!pack) break;
      after = pack.n;
      if (pace && pack.tier === "cold") await this.#waitForBudget(pack.size);
      const badBefore = bad;
      if (pack.tier === "hot") await checkHotPack(parts, pack.name, onCopy);
      else if (!await checkColdPack(parts, pack.name, onCopy) && bad === badBefore) {
        progress.notes.push(
          `The index of the cold pack ${pack.name} is damaged. It is written anew.`,
        );
      }
    }
    await dropDamagedCopies(parts);
    const stillBad = `SELECT (SELECT count(*) FROM hot WHERE damaged) +
      (SELECT count(*) FROM cold WHERE damaged)`;
    progress.repaired = Math.max(0, bad - db.value<number>(stillBad)!);
    notes.set("scrubEnded", now());
    notes.set("scrubBegan", undefined);
    parts.onRelease();
  }

  /** Waits until the bucket's budget has grown by a pack since the last one, across restarts. */
  async #waitForBudget(size: number): Promise<void> {
    const { notes, now, offSite, stopped } = this.parts;
    if (!offSite) return;
    // The end of a pack is fetched a second time, for its index.
    const wait = (size + Math.min(size, MiB)) * DAY / offSite.settings.scrubBytesPerDay;
    const due = Math.min(notes.get("scrubFetched") ?? 0, now()) + wait;
    while (now() < due) {
      await pause(Math.min(due - now(), HOUR), stopped);
      stopped.throwIfAborted();
    }
    notes.set("scrubFetched", now());
  }

  #newProgress(): Progress {
    const { db, now } = this.parts;
    const totalBytes = db.value<number>("SELECT total(live) FROM packs")!;
    const counts = { chunks: 0, bytes: 0, totalBytes, repaired: 0 };
    return { running: true, startedAt: isoTime(now()), ...counts, notes: [] };
  }

  #nextScrub(): number {
    const { notes, now } = this.parts;
    if (notes.get("scrubBegan") !== undefined) return now();
    if (notes.get("created") === undefined) notes.set("created", now());
    return (notes.get("scrubEnded") ?? notes.get("created") ?? now()) + SCRUB_EVERY_MS;
  }

  async #scheduledScrub(): Promise<number> {
    const { log, now, stopped } = this.parts;
    try {
      if (this.#nextScrub() <= now()) await this.scrub();
      return Math.max(this.#nextScrub(), now() + HOUR);
    } catch (error) {
      if (!stopped.aborted) log(`The scrub failed, and will go on in an hour: ${causeOf(error)}`);
      return now() + HOUR;
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#alarm[Symbol.asyncDispose]();
    await this.#verifying;
  }
}
