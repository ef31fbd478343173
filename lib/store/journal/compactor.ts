import { TaskQueue } from "../../core/scheduling.ts";
import { requireWholeNames } from "../catalog/integrity.ts";
import { snapshot } from "../catalog/snapshot.ts";
import type { StoreParts } from "../recovery/start.ts";
import { JournalFile, type Records } from "./file.ts";
import { journalFault, moveTo, positionOf } from "./position.ts";
import type { JournalWriter } from "./writer.ts";

/** Writes the journal anew from the catalog while backups go on. */
export class Compactor {
  readonly #runs = new TaskQueue();

  constructor(private readonly parts: StoreParts) {}

  /** Replaces the journal by one that holds just what the catalog does. */
  rewrite(): Promise<void> {
    return this.#runs.run(async () => void await this.#rewrite(false));
  }

  /** Reads the journal and rewrites it if it is not whole. Then it says what happened. */
  heal(): Promise<string | undefined> {
    const { db, disk, log, stopped } = this.parts;
    return this.#runs.run(async () => {
      const fault = await journalFault(disk, positionOf(db)!, stopped);
      if (fault === undefined) return undefined;
      log(fault);
      const outcome = rewritten(await this.#rewrite(true));
      log(outcome);
      return `${fault} ${outcome}`;
    });
  }

  /** A rewrite reads versions bit by bit, so none may be removed meanwhile. */
  notDuringRewrite<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.#runs.run(work);
  }

  idle(): Promise<void> {
    return this.#runs.run(() => {});
  }

  /** Gives the name under which it kept a damaged journal. */
  #rewrite(isDamaged: boolean): Promise<string | undefined> {
    const { db, disk, ledger, space, stopped } = this.parts;
    return space.translate(async () => {
      await requireWholeNames(db, { quickly: !isDamaged });
      const old = ledger.journal;
      const [from, names] = await ledger.change(() => [old.size, snapshot(db)] as const);
      using turn = new DisposableStack();
      const since = async function* () {
        turn.use(await holdTurn(ledger));
        yield* old.records(from);
      };
      await old.replaceBy(async () => {
        using unused = new DisposableStack();
        const sections = [unlessStopped(names, stopped), since()];
        const journal = unused.use(await JournalFile.create(disk, old.generation + 1, ...sections));
        moveTo(db, journal);
        ledger.journal = journal;
        unused.move();
      });
      turn.dispose();
      old[Symbol.dispose]();
      const kept = isDamaged ? await old.setAside() : undefined;
      await ledger.journal.removeOlder();
      return kept;
    });
  }
}

/** What to tell the admin once a faulty journal has been replaced. */
export function rewritten(kept: string | undefined): string {
  return `It was written anew from the catalog${kept ? `, and the old file is ${kept}` : ""}.`;
}

/** Takes a turn of the ledger that lasts until it is disposed of. */
function holdTurn(ledger: JournalWriter): Promise<Disposable> {
  return new Promise((resolve, reject) => {
    ledger.change(() => new Promise<void>((end) => resolve({ [Symbol.dispose]: end })))
      .catch(reject);
  });
}

async function* unlessStopped(records: Records, stopped: AbortSignal) {
  for await (const record of records) {
    stopped.throwIfAborted();
    yield record;
  }
}
