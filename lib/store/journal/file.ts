import { LarderError } from "../../core/errors.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { type Disk, type DiskFile, writeDurably } from "../../system/disk.ts";
import { meansDamage, prepareDirectory, readBackError, syncInherited } from "../base/disk.ts";
import { requireKnownFormat } from "../base/format_numbers.ts";
import { JOURNAL_DIRECTORY, journalPath } from "../formats/file_names.ts";
import {
  encodeRecord,
  type JournalExtent,
  type JournalRecord,
  type JournalSpan,
  type Records,
  scanJournal,
  startsLikeRecord,
} from "../formats/journal_records.ts";

const NAME = /^\d{8}\.log$/;
export const REWRITTEN = "It was written anew from the catalog";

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
  static async open(disk: Disk, known?: JournalExtent): Promise<JournalFile | undefined> {
    const names = await prepareDirectory(disk, JOURNAL_DIRECTORY);
    const newest = names.findLast((name) => NAME.test(name));
    if (newest === undefined) return undefined;
    using cleanup = new DisposableStack();
    const journal = cleanup.use(new JournalFile(disk, parseInt(newest, 10)));
    requireKnownFormat("journal", journal.header()?.format, "The journal");
    // What a killed process wrote is about to be believed, so it must be durable first.
    const synced = known?.generation === journal.generation ? known.size : 0;
    await syncInherited(journal.#file, synced);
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
        for (const { record, isRepaired } of scanJournal(file, start, size)) {
          if (!record || isRepaired) throw readBackError("the new journal");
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
  header(): JournalRecord<"journal"> | undefined {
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
    if (end < this.#size) throw journalDamaged(this.describeDamage(end));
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

  /** Once a later generation is durable, keeps this one as damaged. Gives what to tell the admin. */
  async setAside(): Promise<string> {
    const path = this.asidePath();
    try {
      this.disk.rename(this.path, path);
    } catch (error) {
      if (meansDamage(error)) return `${REWRITTEN}.`;
      throw error;
    }
    await this.disk.syncDirectory(JOURNAL_DIRECTORY);
    return `${REWRITTEN}, and the old file is ${path}.`;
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

  /** Whether the damage at an offset is no more than a last record, which is all that a crash tears. */
  isTornAt(from: number): boolean {
    const later = this.scan(from).drop(1);
    return from > 0 &&
      !later.some((span) => span.record || startsLikeRecord(this.#file, span.start));
  }

  /** Keeps the bytes in a file if there is room, and gives what to tell the admin. */
  async cutTornTail(from: number): Promise<string> {
    if (!this.isTornAt(from)) throw journalDamaged(this.describeDamage(from));
    const tail = new Uint8Array(this.#size - from);
    this.#file.read(tail, from);
    const kept = `${this.path}.torn-${from}`;
    const saved = await writeDurably(this.disk, kept, (file) => file.write(tail, 0))
      .then(() => ` and kept it in ${kept}`, () => "");
    this.#size = from;
    await this.#cut();
    return `Cut an unfinished record off the journal${saved}.`;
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

  describeDamage(at: number): string {
    const fault = this.#size === 0 ? "is empty" : `is damaged at byte ${at}`;
    return `The journal (${this.path}) ${fault}.`;
  }

  [Symbol.dispose](): void {
    if (!this.#closed) this.#file[Symbol.dispose]();
    this.#closed = true;
  }
}

export function journalDamaged(message: string): LarderError {
  const hint =
    "Put back a good copy of that file, or run `larder-server rebuild --salvage` to go on " +
    "without the damaged records.";
  return new LarderError("damaged", message, hint);
}

/** Reads the journal as far as the catalog holds it, and says what is wrong with it, if anything is. */
export async function journalFault(
  disk: Disk,
  { generation, size }: JournalExtent,
  stopped?: AbortSignal,
): Promise<string | undefined> {
  const subject = `The journal (${journalPath(generation)})`;
  try {
    // By name, because a file that is open can still be read after it was removed or replaced.
    using file = disk.open(journalPath(generation), "read");
    if (file.size() < size) return `${subject} has ${file.size()} of its ${size} bytes.`;
    for (const { start, record } of scanJournal(file, 0, size)) {
      if (!record) return `${subject} is damaged at byte ${start}.`;
      await yieldIfDue();
      stopped?.throwIfAborted();
    }
    return undefined;
  } catch (error) {
    if (meansDamage(error)) return `${subject} is missing or cannot be read.`;
    throw error;
  }
}
