import { LarderError } from "../../core/errors.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import {
  type Disk,
  type DiskFile,
  meansDamage,
  prepareDirectory,
  readBackError,
  syncInherited,
  writeDurably,
} from "../base/disk.ts";
import { FORMAT, requireKnownFormat } from "../base/identity.ts";
import {
  encodeRecord,
  type HeaderRecord,
  type JournalRecord,
  type JournalSpan,
  scanJournal,
  startsLikeRecord,
} from "../formats/journal_records.ts";

export const JOURNAL_DIRECTORY = "journal";
const NAME = /^\d{8}\.log$/;

export function journalPath(generation: number): string {
  return `${JOURNAL_DIRECTORY}/${String(generation).padStart(8, "0")}.log`;
}

export type Records = Iterable<JournalRecord> | AsyncIterable<JournalRecord>;

export function headerRecord(store: string, time: number, nextVersion: number): HeaderRecord {
  return { type: "journal", time, format: FORMAT, store, nextVersion };
}

/**
 * The truth about names: one file that is only appended to. Rewriting it makes a new generation,
 * and the highest generation is the journal. At most one record is ever unsynced, which is how a
 * torn tail is told from damage.
 */
export class JournalFile implements Disposable {
  #file: DiskFile;
  #size: number;
  /** A failed append may have left bytes after the end. */
  #hasDirtyTail = false;
  /** A failed rewrite may have left a later generation, which a start would prefer to this. */
  #hasStaleSuccessor = false;
  #closed = false;

  private constructor(private readonly disk: Disk, public generation: number) {
    this.#file = disk.open(journalPath(generation), "write");
    this.#size = this.#file.size();
  }

  /** Opens the newest generation, if there is any. `known` is how much the catalog has seen. */
  static async open(
    disk: Disk,
    known?: { generation: number; applied: number },
  ): Promise<JournalFile | undefined> {
    const newest = (await prepareDirectory(disk, JOURNAL_DIRECTORY)).findLast((name) =>
      NAME.test(name)
    );
    if (newest === undefined) return undefined;
    using cleanup = new DisposableStack();
    const journal = cleanup.use(new JournalFile(disk, parseInt(newest, 10)));
    requireKnownFormat(journal.header()?.format, "The journal");
    // What a killed process wrote is about to be believed, so it must be durable first.
    await syncInherited(
      journal.#file,
      known?.generation === journal.generation ? known.applied : 0,
    );
    cleanup.move();
    return journal;
  }

  /**
   * Writes a whole generation and opens it. Each section is synced and read back before the next is
   * asked for, so a short last one ends quickly. Older generations stay until `removeOlder`.
   */
  static async create(
    disk: Disk,
    generation: number,
    ...sections: Records[]
  ): Promise<JournalFile> {
    await prepareDirectory(disk, JOURNAL_DIRECTORY);
    await writeDurably(disk, journalPath(generation), async (file) => {
      let size = 0;
      for (const section of sections) {
        const start = size;
        for await (const record of section) {
          const line = encodeRecord(record);
          file.write(line, size);
          size += line.length;
          await yieldIfDue();
        }
        if (section !== sections.at(-1)) await file.sync();
        for (const { record } of scanJournal(file, start, size)) {
          if (!record) throw readBackError("the new journal");
          await yieldIfDue();
        }
      }
    });
    return new JournalFile(disk, generation);
  }

  get size(): number {
    return this.#size;
  }

  get path(): string {
    return journalPath(this.generation);
  }

  /** Nothing if the first line is damaged. */
  header(): HeaderRecord | undefined {
    const [first] = this.scan(0);
    return first?.record?.type === "journal" ? first.record : undefined;
  }

  scan(from: number): Generator<JournalSpan> {
    return scanJournal(this.#file, from, this.#size);
  }

  /** Like `scan`, but damage is an error. */
  *records(from: number): Generator<JournalRecord> {
    let end = from;
    for (const span of this.scan(from)) {
      if (!span.record) break;
      yield span.record;
      end = span.end;
    }
    if (end < this.#size) throw this.damaged(end);
  }

  /** Runs work that creates the next generation. If it fails, this one stays the journal. */
  async replaceBy(create: () => Promise<void>): Promise<void> {
    if (this.#hasStaleSuccessor) await this.#removeSuccessor();
    try {
      await create();
    } catch (error) {
      this.#hasStaleSuccessor = true;
      await this.#removeSuccessor().catch(() => {});
      throw error;
    }
  }

  async #removeSuccessor(): Promise<void> {
    await this.disk.remove(journalPath(this.generation + 1));
    await this.disk.syncDirectory(JOURNAL_DIRECTORY);
    this.#hasStaleSuccessor = false;
  }

  /** A free name under which to keep this file as damaged. */
  asidePath(): string {
    const taken = this.disk.list(JOURNAL_DIRECTORY).map((name) => `${JOURNAL_DIRECTORY}/${name}`);
    for (let n = 1;; n++) {
      const path = `${this.path}${n === 1 ? "" : `.${n}`}.damaged`;
      if (!taken.includes(path)) return path;
    }
  }

  /** Once a later generation is durable, keeps this one as damaged. Nothing if it is gone. */
  async setAside(): Promise<string | undefined> {
    const path = this.asidePath();
    try {
      this.disk.rename(this.path, path);
    } catch (error) {
      if (meansDamage(error)) return undefined;
      throw error;
    }
    await this.disk.syncDirectory(JOURNAL_DIRECTORY);
    return path;
  }

  /** Makes one record durable, or leaves the journal as it was. Calls must not overlap. */
  async append(record: JournalRecord): Promise<void> {
    if (this.#hasStaleSuccessor) await this.#removeSuccessor();
    if (this.#hasDirtyTail) await this.#cut();
    const line = encodeRecord(record);
    try {
      this.#file.write(line, this.#size);
      await this.#file.sync();
    } catch (error) {
      // After a failed sync the cache may show bytes that the disk never got.
      this.#hasDirtyTail = true;
      await this.#cut().catch(() => {});
      throw error;
    }
    this.#size += line.length;
  }

  /**
   * Cuts off the damaged bytes from an offset on if they are no more than one record, which is all
   * that a crash can tear. Gives the file in which it kept them, if there was room for one.
   */
  async cutTornTail(from: number): Promise<string | undefined> {
    for (const { start, record } of this.scan(from)) {
      const isAnother = start > from && (record || startsLikeRecord(this.#file, start));
      if (isAnother || from === 0) throw this.damaged(from);
    }
    const tail = new Uint8Array(this.#size - from);
    this.#file.read(tail, from);
    const kept = `${this.path}.torn-${from}`;
    const saved = await writeDurably(this.disk, kept, (file) => file.write(tail, 0))
      .then(() => kept, () => undefined);
    this.#size = from;
    await this.#cut();
    return saved;
  }

  /** Removes earlier generations and their torn tails. */
  async removeOlder(): Promise<void> {
    for (const name of this.disk.list(JOURNAL_DIRECTORY)) {
      const isOurs = /^\d{8}\.log(\.torn-\d+)?$/.test(name);
      if (isOurs && parseInt(name, 10) < this.generation) {
        await this.disk.remove(`${JOURNAL_DIRECTORY}/${name}`);
      }
    }
  }

  async #cut(): Promise<void> {
    this.#file.truncate(this.#size);
    await this.#file.sync();
    this.#hasDirtyTail = false;
  }

  damaged(at: number): LarderError {
    return new LarderError(
      "damaged",
      `The journal (${this.path} in the data directory) is damaged at byte ${at}.`,
      "Put back a good copy of that file, or run `larder-server rebuild --salvage` to go on " +
        "without the damaged records.",
    );
  }

  [Symbol.dispose](): void {
    if (!this.#closed) this.#file[Symbol.dispose]();
    this.#closed = true;
  }
}
