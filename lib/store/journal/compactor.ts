import { HOUR, MiB } from "../../core/limits.ts";
import type { TaskQueue } from "../../core/scheduling.ts";
import type { Disk } from "../../system/disk.ts";
import { Emitter } from "../base/coordination.ts";
import { readBackError } from "../base/disk.ts";
import type { Jobs, Runtime } from "../base/jobs.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { JournalRecord, Records } from "../formats/journal_records.ts";
import { journalFault, JournalFile } from "./file.ts";
import { Replay } from "./replay.ts";
import type { JournalWriter } from "./writer.ts";

/** Records that leave next to nothing behind. A token could fill the disk with them. */
const PASSING_RECORDS = ["claim", "draft", "abandon", "alert"];
const MIN_PASSING_BYTES = 4 * MiB;

interface Needs extends Runtime {
  disk: Disk;
  catalog: Catalog;
  journal: JournalWriter;
  space: Pick<Space, "withDiskErrors">;
  jobs: Jobs;
}

/** Replays the journal, writes it anew while backups go on, and checks the catalog against it. */
export class Compactor {
  /** The journal is a new generation. */
  readonly rewritten = new Emitter();
  readonly #queue: TaskQueue;
  #replay?: Replay;
  #passingBytes = 0;

  constructor(private readonly needs: Needs) {
    const { jobs, journal, now } = needs;
    this.#queue = jobs.queue();
    const job = jobs.add({
      name: "Compacting the journal",
      firstRun: () => Infinity,
      run: () =>
        this.#isBloated() ? this.compact().then(() => Infinity) : Promise.resolve(Infinity),
      retryMs: HOUR,
    });
    journal.written.listen((record) => {
      if (!PASSING_RECORDS.includes(record.type)) return;
      this.#passingBytes += JSON.stringify(record).length;
      if (this.#isBloated()) job.runBy(now());
    });
  }

  #isBloated(): boolean {
    return this.#passingBytes > Math.max(MIN_PASSING_BYTES, this.needs.journal.file.size / 2);
  }

  /** It takes about as long as a rebuild, unless someone has one open. Not inside `whileIdle`. */
  replay(): Promise<Replay> {
    return this.#queue.run(() => this.#openReplay());
  }

  /** Replaces the journal by one that holds just what is still there. */
  compact(): Promise<void> {
    return this.#queue.run(async () => {
      using replay = await this.#openReplay();
      await this.#rewrite(replay);
    });
  }

  /** Repairs the journal if it is not whole. Then throws `CORRUPT` if the catalog differs from it. */
  audit(): Promise<void> {
    const { catalog, disk, journal, stopped } = this.needs;
    return this.#queue.run(async () => {
      using replay = await this.#openReplay();
      const fault = await journalFault(disk, replay.catalog.position(), stopped);
      if (fault || replay.repairedAt !== undefined) await this.#rewrite(replay, fault);
      await catalog.requireWhole();
      const contents = await journal.transaction(async () => {
        await replay.catchUp();
        return [catalog.contents(), replay.catalog.contents()];
      });
      while (true) {
        stopped.throwIfAborted();
        const [ours, right] = [await contents[0].next(), await contents[1].next()];
        if (ours.value !== right.value) throw catalog.foundCorrupt("it differs from the journal");
        if (right.done) return;
      }
    });
  }

  /** A rewrite or an audit reads versions and points bit by bit, so none may go meanwhile. */
  whileIdle<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.#queue.run(work);
  }

  async #openReplay(): Promise<Replay> {
    const { catalog, disk, journal, stopped } = this.needs;
    const shared = this.#replay?.share();
    if (shared) return shared;
    const open = (): Promise<Replay | undefined> =>
      Replay.of(journal, catalog.position().store, stopped);
    this.#replay = await open();
    if (this.#replay) return this.#replay;
    // The one case in which the catalog is the source: nothing else has these records.
    const fault = await journalFault(disk, journal.file, stopped);
    await catalog.requireWhole();
    await this.#rewrite(undefined, fault ?? journal.file.describeDamage(0));
    this.#replay = await open();
    if (!this.#replay) throw readBackError("the new journal");
    return this.#replay;
  }

  /** Writers wait only while the records since the snapshot are copied. */
  #rewrite(replay: Replay | undefined, fault?: string): Promise<void> {
    const { catalog, disk, journal, repairs, space, stopped } = this.needs;
    return space.withDiskErrors(async () => {
      const old = journal.file;
      await replay?.catchUp();
      const [from, snapshot] = await journal.transaction(async (): Promise<[number, Records]> => {
        await replay?.catchUp();
        this.#passingBytes = 0;
        return [old.size, (replay?.catalog ?? catalog).snapshot()];
      });
      using lock = new DisposableStack();
      async function* names(): AsyncGenerator<JournalRecord> {
        for await (const record of snapshot) {
          stopped.throwIfAborted();
          yield record;
        }
      }
      async function* since(): AsyncGenerator<JournalRecord> {
        lock.use(await journal.lock());
        await replay?.catchUp();
        yield* old.records(from);
      }
      await old.replaceBy(async () => {
        using unused = new DisposableStack();
        const file = await JournalFile.create(disk, old.generation + 1, names(), since());
        unused.use(file);
        catalog.moveTo(file);
        replay?.catalog.moveTo(file);
        journal.file = file;
        unused.move();
      });
      lock.dispose();
      this.rewritten.emit();
      old[Symbol.dispose]();
      if (fault) repairs.report(`${fault} ${await old.setAside()}`);
      else if (replay?.repairedAt !== undefined) {
        repairs.report(
          `Repaired a flipped bit in the journal's record at byte ${replay.repairedAt}.`,
        );
      }
      if (replay) replay.repairedAt = undefined;
      await journal.file.removeOlder();
    });
  }
}
