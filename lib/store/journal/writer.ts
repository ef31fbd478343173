/**
 * The journal is the truth about names, and this is its one writer. A record is appended, synced,
 * and applied to the catalog, in that order, and only then acknowledged. A start applies the records
 * that the catalog lacks through the same code.
 *
 * Work that must not overlap takes these in this order, and never an earlier one inside a later:
 * an upload's lock; the pruner's queue; the guard's or the housekeeper's queue; the compactor's
 * queue; a write transaction; a replay's queue; a catalog transaction, which never awaits.
 */
import { TaskQueue } from "../../core/scheduling.ts";
import { Emitter } from "../base/coordination.ts";
import { readBackError } from "../base/disk.ts";
import { type Space, unlessDiskTrouble } from "../base/space.ts";
import { TimeLabels } from "../base/time_labels.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { JournalRecord, RecordFields } from "../formats/journal_records.ts";
import { correctedClock } from "./clock.ts";
import type { JournalFile } from "./file.ts";
import { applyRecords } from "./replay.ts";

/** What the one running change of names may do. */
export interface WriteTransaction {
  /** For the next record: later than every other, whatever the clock says. */
  stamp(): number;
  /** The lowest version id that has not been given out. */
  nextVersion(): number;
  /** When this returns, the record may be acknowledged. It is not taken back if later work fails. */
  write(record: RecordFields, stamp?: number): Promise<void>;
}

interface Needs {
  catalog: Catalog;
  space: Pick<Space, "writeTrackingHealth">;
  now(): number;
}

export class JournalWriter implements AsyncDisposable {
  /** Both the journal and the catalog have taken a record. */
  readonly written = new Emitter<JournalRecord>();
  /** The catalog has caught up on records that `written` never told of. */
  readonly caughtUp = new Emitter();
  /** A transaction has ended, whether or not it wrote. */
  readonly ended = new Emitter();
  readonly #queue = new TaskQueue();
  /** By a clock that is never set. At first it is the start, since the last record came before. */
  #lastWriteAt = performance.now();
  readonly #transaction: WriteTransaction = {
    stamp: () => this.#stampBy(this.needs.catalog.labels),
    nextVersion: () => this.needs.catalog.position().nextVersion,
    write: (fields, time = this.#transaction.stamp()) =>
      this.needs.space.writeTrackingHealth(async () => {
        const record = { time, ...fields };
        await this.file.append(record);
        this.needs.catalog.transaction(() => {
          this.needs.catalog.apply(record);
          this.needs.catalog.moveTo(this.file);
        });
        this.#lastWriteAt = performance.now();
        this.written.emit(record);
      }),
  };

  /** The compactor replaces `file`, inside a transaction. */
  constructor(public file: JournalFile, private readonly needs: Needs) {}

  /** Runs work alone, so that what it has checked in the catalog still holds when it writes. */
  transaction<Result>(
    work: (txn: WriteTransaction) => Result | Promise<Result>,
  ): Promise<Result> {
    return this.#queue.run(async () => {
      // The catalog is behind if it could not take a record that the journal did.
      if (this.needs.catalog.position().size < this.file.size) {
        await this.needs.space.writeTrackingHealth(async () => {
          const { damagedAt } = await applyRecords(this.needs.catalog, this.file);
          if (damagedAt !== undefined) throw readBackError("the journal");
          this.caughtUp.emit();
        });
      }
      try {
        await this.#correctClock();
        return await work(this.#transaction);
      } finally {
        this.ended.emit();
      }
    });
  }

  /** Every transaction does this first. It is for the times when nothing is written. */
  async checkClock(): Promise<void> {
    if (this.#correctedClock()) await this.transaction(() => {}).catch(unlessDiskTrouble);
  }

  #correctedClock(): ReturnType<typeof correctedClock> {
    const { catalog, now } = this.needs;
    return correctedClock(catalog, now(), performance.now() - this.#lastWriteAt);
  }

  async #correctClock(): Promise<void> {
    const state = this.#correctedClock();
    const stamp = state && this.#stampBy(new TimeLabels(state.spans));
    if (state) await this.#transaction.write({ type: "clock", ...state }, stamp);
  }

  #stampBy({ offset }: TimeLabels): number {
    return Math.max(this.needs.now() + offset, this.needs.catalog.position().time + 1);
  }

  /** For a record that depends on no check. */
  write(record: RecordFields): Promise<void> {
    return this.transaction((txn) => txn.write(record));
  }

  /** Keeps all other writers out until the result is disposed of. */
  lock(): Promise<Disposable> {
    return new Promise((resolve, reject) => {
      this.transaction(() => new Promise<void>((end) => resolve({ [Symbol.dispose]: end })))
        .catch(reject);
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#queue.run(() => this.file[Symbol.dispose]());
  }
}
