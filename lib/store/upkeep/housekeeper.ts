import { causeOf } from "../../core/errors.ts";
import { MINUTE, SECOND, UNFINISHED_UPLOAD_MS } from "../../core/limits.ts";
import { TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import { Alarm } from "../base/jobs.ts";
import { removeReserveFileIfFull, writeReserveFile } from "../base/space.ts";
import { sampleUsage } from "../catalog/usage.ts";
import { ColdWriter } from "../chunks/cold_writer.ts";
import type { StoreParts } from "../recovery/start.ts";
import { collectReleased, dropDamagedCopies, expireUploads, releaseRetired } from "./collecting.ts";
import { cool, hotPages, idleGroups } from "./cooling.ts";
import {
  removeEmptyColdPacks,
  removeEmptyHotPacks,
  repackCold,
  repackHot,
  TOLERATED_WASTE,
} from "./repacking.ts";

/** Rounds are a tenth of the idle time apart, within these, so that trickling files share packs. */
const MIN_GAP_MS = 200;
const MAX_GAP_MS = MINUTE;
const MIN_RETRY_MS = 2 * SECOND;
const VACUUM_PAGES = 256;

/** When the first hot copy of a page will be due: to cool if it is needed, else to expire. */
const NEXT_DUE = `SELECT min(used + iif(EXISTS (SELECT 1 FROM parts WHERE chunk = h.chunk), ?3, ?4))
  FROM hot h WHERE chunk > ?1 AND chunk <= ?2 AND NOT damaged`;

/** The one task that moves and removes packs. It sleeps until something is due. */
export class Housekeeper implements AsyncDisposable {
  readonly #rounds = new TaskQueue();
  readonly #alarm: Alarm;
  readonly #gap: number;
  #lastFailure?: string;

  constructor(private readonly parts: StoreParts) {
    this.#gap = Math.min(Math.max(parts.coldAfter / 10, MIN_GAP_MS), MAX_GAP_MS);
    this.#alarm = new Alarm(parts.now, () => this.#scheduledRound());
  }

  /** From now on, rounds run by themselves. */
  start(): void {
    const { coldAfter, now } = this.parts;
    const soon = (): number => now() + Math.min(this.#gap, SECOND);
    this.parts.onActivity = () => this.#alarm.ringBy(now() + Math.max(coldAfter, this.#gap));
    this.parts.onRelease = () => this.#alarm.ringBy(soon());
    this.#alarm.ringBy(soon());
  }

  /** One round. */
  tidy(): Promise<void> {
    return this.#round(async (writer) => {
      await this.#free(writer, TOLERATED_WASTE);
      await this.#cool(writer);
    });
  }

  /** Gives back the space of what nothing uses. With `waste` 0, no dead byte stays in any pack. */
  reclaim(waste: number): Promise<void> {
    return this.#round((writer) => this.#free(writer, waste));
  }

  #round(work: (writer: ColdWriter) => Promise<void>): Promise<void> {
    const { db, disk, note, now, space } = this.parts;
    return this.#rounds.run(() =>
      space.translate(async () => {
        await removeReserveFileIfFull(disk);
        await work(new ColdWriter(this.parts));
        note(() => sampleUsage(db, now()));
        await this.#shrinkCatalog();
        await writeReserveFile(disk, db.value<number>("SELECT total(size) FROM packs")!, space);
      })
    );
  }

  /** Removes whole packs before it writes any, so that a full disk gets better with each step. */
  async #free(writer: ColdWriter, waste: number): Promise<void> {
    const { parts } = this;
    await expireUploads(parts);
    await releaseRetired(parts);
    await collectReleased(parts);
    await removeEmptyHotPacks(parts);
    try {
      await removeEmptyColdPacks(parts);
      await dropDamagedCopies(parts);
    } finally {
      // Also when the bucket cannot be reached.
      await repackHot(parts, waste);
    }
    await repackCold(parts, writer, waste);
  }

  async #cool(writer: ColdWriter): Promise<void> {
    const { parts } = this;
    const usedBy = parts.now() - parts.coldAfter;
    for await (const group of idleGroups(parts, usedBy)) {
      await cool(parts, writer, group, usedBy);
      // A half-empty pack is about to lose its other half, so copying that out can wait.
      await removeEmptyHotPacks(parts);
    }
    await repackHot(parts, TOLERATED_WASTE);
    await repackCold(parts, writer, TOLERATED_WASTE);
  }

  async #shrinkCatalog(): Promise<void> {
    const { db } = this.parts;
    const freePages = db.value<number>("PRAGMA freelist_count")!;
    for (let pages = 0; pages < freePages; pages += VACUUM_PAGES, await yieldIfDue()) {
      db.exec(`PRAGMA incremental_vacuum(${VACUUM_PAGES})`);
    }
    db.emptyLog();
  }

  async #scheduledRound(): Promise<number> {
    const { log, now, stopped } = this.parts;
    try {
      await this.tidy();
      if (this.#lastFailure) log("Housekeeping works again.");
      this.#lastFailure = undefined;
      return Math.max(await this.#nextDue(), now() + this.#gap);
    } catch (error) {
      const kind = (error as { code?: string }).code ?? causeOf(error);
      if (!stopped.aborted && kind !== this.#lastFailure) {
        log(`Housekeeping failed, and will be tried again: ${causeOf(error)}`);
      }
      this.#lastFailure = kind;
      return now() + Math.max(this.#gap, MIN_RETRY_MS);
    }
  }

  async #nextDue(): Promise<number> {
    const { coldAfter, db } = this.parts;
    if (db.get("SELECT 1 FROM released UNION ALL SELECT 1 FROM retired")) return 0;
    let due = (db.value<number>("SELECT min(time) FROM drafts") ?? Infinity) + UNFINISHED_UPLOAD_MS;
    for await (const page of hotPages(this.parts)) {
      const first = db.value<number>(NEXT_DUE, ...page, coldAfter, UNFINISHED_UPLOAD_MS);
      due = Math.min(due, first ?? Infinity);
    }
    return due;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#alarm[Symbol.asyncDispose]();
    await this.#rounds.run(() => {});
  }
}
