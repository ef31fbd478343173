/**
 * The catalog has no checksums, so nothing is deleted or written to a new journal on its word. For
 * that, the journal is replayed into a temporary catalog, which is thrown away afterwards.
 */

import { sliceIsOver, TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import { type Database, withTemporaryDatabase } from "../../system/sqlite.ts";
import { meansDamage, readBackError } from "../base/disk.ts";
import { Catalog } from "../catalog/catalog.ts";
import type { JournalFile } from "./file.ts";

export interface Applied {
  /** Where a bad record stopped it. */
  damagedAt?: number;
  /** The first record that was wrong by a bit, and has been applied as it should be. */
  repairedAt?: number;
}

/** Applies the records that a catalog lacks. */
export async function applyRecords(
  catalog: Pick<Catalog, "position" | "apply" | "moveTo" | "transaction">,
  file: JournalFile,
): Promise<Applied> {
  const spans = file.scan(catalog.position().size);
  let repairedAt: number | undefined;
  for (let next = spans.next(); !next.done; await yieldIfDue()) {
    if (!next.value.record) return { damagedAt: next.value.start, repairedAt };
    catalog.transaction(() => {
      do {
        const { start, end, record, isRepaired } = next.value;
        if (isRepaired) repairedAt ??= start;
        catalog.apply(record);
        catalog.moveTo({ generation: file.generation, size: end });
        next = spans.next();
      } while (next.value?.record && !sliceIsOver());
    });
  }
  return { repairedAt };
}

/** The names as the journal has them. It knows nothing of packs. Those who use it at once share it. */
export class Replay implements Disposable {
  readonly #queue = new TaskQueue();
  #users = 1;

  private constructor(
    private readonly db: Database,
    readonly catalog: Catalog,
    private readonly journal: { readonly file: JournalFile },
    public repairedAt?: number,
  ) {}

  /** Nothing if the journal has damage that its checksums cannot repair. */
  static async of(
    journal: { readonly file: JournalFile },
    store: string,
    stopped: AbortSignal,
  ): Promise<Replay | undefined> {
    return await withTemporaryDatabase(async (db) => {
      const catalog = Catalog.temporary(db, store);
      const { size } = journal.file;
      // Closing the database ends a long replay at its next statement.
      const close = (): void => db[Symbol.dispose]();
      stopped.throwIfAborted();
      stopped.addEventListener("abort", close);
      try {
        const { damagedAt, repairedAt } = await applyRecords(catalog, journal.file);
        const isWhole = damagedAt === undefined && catalog.position().size >= size;
        return isWhole ? new Replay(db, catalog, journal, repairedAt) : void close();
      } catch (error) {
        stopped.throwIfAborted();
        if (meansDamage(error)) return void close();
        throw error;
      } finally {
        stopped.removeEventListener("abort", close);
      }
    });
  }

  /** For one more user, who disposes of it in turn. Nothing if its last user has done so. */
  share(): Replay | undefined {
    if (this.#users === 0) return undefined;
    this.#users++;
    return this;
  }

  /** Inside a write transaction, it then stays exact until that writes. */
  catchUp(): Promise<void> {
    return this.#queue.run(async () => {
      const { file } = this.journal;
      const { size } = file;
      await applyRecords(this.catalog, file);
      if (this.catalog.position().size < size) throw readBackError("the journal");
    });
  }

  [Symbol.dispose](): void {
    if (--this.#users === 0) this.db[Symbol.dispose]();
  }
}
