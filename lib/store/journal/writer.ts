import { sliceIsOver, TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import type { Database } from "../../system/sqlite.ts";
import { readBackError } from "../base/disk.ts";
import type { Space } from "../base/space.ts";
import type { Applier } from "../catalog/apply.ts";
import type { JournalRecord } from "../formats/journal_records.ts";
import { announceRecord } from "../services/announcer.ts";
import type { Events } from "../services/events.ts";
import type { JournalFile } from "./file.ts";

/** What the one running change of names may do. */
export interface WriteTransaction {
  /** Now, but after every earlier record, even if the clock was set back. */
  time(): number;
  /** The lowest version id that has not been given out. */
  nextVersion(): number;
  /** Journal, sync, catalog. When this returns, the record may be acknowledged. */
  write(record: JournalRecord): Promise<void>;
}

/** The one way in which names change. It keeps the catalog in step with the journal. */
export class JournalWriter implements AsyncDisposable {
  /** Called after each turn, whether or not it wrote. */
  onChange = (): void => {};
  readonly #turns = new TaskQueue();
  readonly #turn: WriteTransaction = {
    time: () => Math.max(this.now(), this.db.value<number>("SELECT time FROM ledger")! + 1),
    nextVersion: () => this.db.value<number>("SELECT next_version FROM ledger")!,
    write: (record) =>
      this.space.guard(async () => {
        await this.journal.append(record);
        this.db.transaction(() => this.#apply(record, this.journal.size));
        announceRecord(this.events, record);
      }),
  };

  constructor(
    public journal: JournalFile,
    private readonly db: Database,
    private readonly applier: Applier,
    private readonly space: Space,
    private readonly now: () => number,
    private readonly events: Events,
  ) {}

  /** Runs work alone, so that what it has checked in the catalog still holds when it writes. */
  change<Result>(work: (turn: WriteTransaction) => Result | Promise<Result>): Promise<Result> {
    return this.#turns.run(async () => {
      // The catalog is behind if it could not take a record that the journal did.
      if (this.#applied() < this.journal.size) {
        await this.space.guard(async () => {
          if (await this.catchUp() !== undefined) throw readBackError("the journal");
          this.events.reset();
        });
      }
      try {
        return await work(this.#turn);
      } finally {
        this.onChange();
      }
    });
  }

  /** Applies the records that the catalog lacks. Gives the offset of damage that stopped it. */
  async catchUp(): Promise<number | undefined> {
    const spans = this.journal.scan(this.#applied());
    for (let next = spans.next(); !next.done; await yieldIfDue()) {
      if (!next.value.record) return next.value.start;
      this.db.transaction(() => {
        do {
          this.#apply(next.value.record, next.value.end);
          next = spans.next();
        } while (next.value?.record && !sliceIsOver());
      });
    }
    return undefined;
  }

  #applied(): number {
    return this.db.value<number>("SELECT applied FROM ledger")!;
  }

  #apply(record: JournalRecord, end: number): void {
    this.applier.apply(record);
    this.db.run("UPDATE ledger SET applied = ?", end);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#turns.run(() => this.journal[Symbol.dispose]());
  }
}
