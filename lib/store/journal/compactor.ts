import type { TaskQueue } from "../../core/scheduling.ts";
import type { Disk } from "../../system/disk.ts";
import type { Jobs, Runtime } from "../base/jobs.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { JournalRecord, Records } from "../formats/journal_records.ts";
import { journalFault, JournalFile } from "./file.ts";
import type { JournalWriter } from "./writer.ts";

interface Needs extends Pick<Runtime, "log" | "stopped"> {
  disk: Disk;
  catalog: Pick<Catalog, "position" | "snapshot" | "requireWholeNames" | "moveTo">;
  journal: JournalWriter;
  space: Pick<Space, "withDiskErrors">;
  jobs: Jobs;
}

/** Writes the journal anew from the catalog while backups go on. */
export class Compactor {
  readonly #queue: TaskQueue;

  constructor(private readonly needs: Needs) {
    this.#queue = needs.jobs.queue();
  }

  /** Replaces the journal by one that holds just what the catalog does. */
  compact(): Promise<void> {
    return this.#queue.run(async () => void await this.#rewrite(false));
  }

  /** Reads the journal and rewrites it if it is not whole. Then it says what happened. */
  heal(): Promise<string | undefined> {
    const { catalog, disk, log, stopped } = this.needs;
    return this.#queue.run(async () => {
      const fault = await journalFault(disk, catalog.position(), stopped);
      if (fault === undefined) return undefined;
      log(fault);
      const outcome = await this.#rewrite(true);
      log(outcome!);
      return `${fault} ${outcome}`;
    });
  }

  /** A rewrite reads versions bit by bit, so none may be removed meanwhile. */
  whileIdle<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.#queue.run(work);
  }

  /** Writers wait only while the records since the snapshot are copied. Tells what became of a damaged file. */
  #rewrite(isDamaged: boolean): Promise<string | undefined> {
    const { catalog, disk, journal, space, stopped } = this.needs;
    return space.withDiskErrors(async () => {
      await catalog.requireWholeNames({ quickly: !isDamaged });
      const old = journal.file;
      const begin = (): [number, Records] => [old.size, catalog.snapshot()];
      const [from, snapshot] = await journal.transaction(begin);
      using lock = new DisposableStack();
      async function* names(): AsyncGenerator<JournalRecord> {
        for await (const record of snapshot) {
          stopped.throwIfAborted();
          yield record;
        }
      }
      async function* since(): AsyncGenerator<JournalRecord> {
        lock.use(await journal.lock());
        yield* old.records(from);
      }
      await old.replaceBy(async () => {
        using unused = new DisposableStack();
        const file = await JournalFile.create(disk, old.generation + 1, names(), since());
        unused.use(file);
        catalog.moveTo(file);
        journal.file = file;
        unused.move();
      });
      lock.dispose();
      old[Symbol.dispose]();
      const outcome = isDamaged ? await old.setAside() : undefined;
      await journal.file.removeOlder();
      return outcome;
    });
  }
}
