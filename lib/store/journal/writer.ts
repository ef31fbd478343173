/**
 * The journal is the truth about names, and this is its one writer. A record is appended, synced,
 * and applied to the catalog, in that order, and only then acknowledged. A start applies the records
 * that the catalog lacks through the same code.
 *
 * Work that must not overlap takes these in this order, and never an earlier one inside a later:
 * an upload's lock; the pruner's queue; the guard's, the housekeeper's or the compactor's queue; a
 * write transaction; a catalog transaction, which never awaits.
 */
import { sliceIsOver, TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import { Emitter } from "../base/coordination.ts";
import { readBackError } from "../base/disk.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { JournalRecord, RecordFields } from "../formats/journal_records.ts";
import type { JournalFile } from "./file.ts";

/** What the one running change of names may do. */
export interface WriteTransaction {
  /** Now, but after every earlier record, even if the clock was set back. */
  time(): number;
  /** The lowest version id that has not been given out. */
  nextVersion(): number;
  /** When this returns, the record may be acknowledged. It is not taken back if later work fails. */
  write(record: RecordFields, time?: number): Promise<void>;
}

interface Needs {
  catalog: Pick<Catalog, "position" | "apply" | "moveTo" | "transaction">;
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
  readonly #transaction: WriteTransaction = {
    time: () => Math.max(this.needs.now(), this.needs.catalog.position().time + 1),
    nextVersion: () => this.needs.catalog.position().nextVersion,
    write: (fields, time = this.#transaction.time()) =>
      this.needs.space.writeTrackingHealth(async () => {
        const record = { time, ...fields };
        await this.file.append(record);
        this.needs.catalog.transaction(() => this.#apply(record, this.file.size));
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
          if (await this.catchUp() !== undefined) throw readBackError("the journal");
          this.caughtUp.emit();
        });
      }
      try {
        return await work(this.#transaction);
      } finally {
        this.ended.emit();
      }
    });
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

  /** Applies the records that the catalog lacks. Gives the offset of damage that stopped it. */
  async catchUp(): Promise<number | undefined> {
    const spans = this.file.scan(this.needs.catalog.position().size);
    for (let next = spans.next(); !next.done; await yieldIfDue()) {
      if (!next.value.record) return next.value.start;
      this.needs.catalog.transaction(() => {
        do {
          this.#apply(next.value.record, next.value.end);
          next = spans.next();
        } while (next.value?.record && !sliceIsOver());
      });
    }
    return undefined;
  }

  #apply(record: JournalRecord, end: number): void {
    this.needs.catalog.apply(record);
    this.needs.catalog.moveTo({ generation: this.file.generation, size: end });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#queue.run(() => this.file[Symbol.dispose]());
  }
}
