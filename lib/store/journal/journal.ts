import { LarderError } from "../../core/errors.ts";
import {
  type Disk,
  type DiskFile,
  prepareDirectory,
  readBackError,
  writeDurably,
} from "../disk.ts";
import { FORMAT, requireKnownFormat } from "../identity.ts";
import { encodeRecord, type HeaderRecord, type JournalRecord } from "./records.ts";
import { scanJournal, startsLikeRecord, type Stretch } from "./scan.ts";

const DIRECTORY = "journal";
const NAME = /^\d{8}\.log$/;

function pathOf(generation: number): string {
  return `${DIRECTORY}/${String(generation).padStart(8, "0")}.log`;
}

export function headerRecord(store: string, time: number, nextVersion: number): HeaderRecord {
  return { type: "journal", time, format: FORMAT, store, nextVersion };
}

/**
 * The truth about names: one file that is only appended to. Rewriting it makes a new generation,
 * and the highest generation is the journal. At most one record is ever unsynced, which is how a
 * torn tail is told from damage.
 */
export class Journal implements Disposable {
  #file: DiskFile;
  #size: number;
  /** A failed append may have left bytes after the end. */
  #ragged = false;

  private constructor(private readonly disk: Disk, public generation: number) {
    this.#file = disk.open(pathOf(generation), "write");
    this.#size = this.#file.size();
  }

  /** Opens the newest generation, if there is any. */
  static async open(disk: Disk): Promise<Journal | undefined> {
    const newest = (await prepareDirectory(disk, DIRECTORY)).findLast((name) => NAME.test(name));
    if (newest === undefined) return undefined;
    using cleanup = new DisposableStack();
    const journal = cleanup.use(new Journal(disk, parseInt(newest, 10)));
    requireKnownFormat(journal.header()?.format, "The journal");
    // What a killed process wrote is about to be believed, so it must be durable first.
    await journal.#file.sync();
    cleanup.move();
    return journal;
  }

  /** Writes a whole generation and opens it. Older ones stay until `removeOlder`. */
  static async create(
    disk: Disk,
    generation: number,
    records: Iterable<JournalRecord> | AsyncIterable<JournalRecord>,
  ): Promise<Journal> {
    await writeDurably(disk, pathOf(generation), async (file) => {
      let size = 0;
      for await (const record of records) {
        const line = encodeRecord(record);
        file.write(line, size);
        size += line.length;
      }
      for (const { record } of scanJournal(file, 0, size)) {
        if (!record) throw readBackError("the new journal");
      }
    });
    return new Journal(disk, generation);
  }

  get size(): number {
    return this.#size;
  }

  get path(): string {
    return pathOf(this.generation);
  }

  /** Nothing if the first line is damaged. */
  header(): HeaderRecord | undefined {
    const [first] = this.scan(0);
    return first?.record?.type === "journal" ? first.record : undefined;
  }

  scan(from: number): Generator<Stretch> {
    return scanJournal(this.#file, from, this.#size);
  }

  /** Makes one record durable, or leaves the journal as it was. Calls must not overlap. */
  async append(record: JournalRecord): Promise<void> {
    if (this.#ragged) await this.#cut();
    const line = encodeRecord(record);
    try {
      this.#file.write(line, this.#size);
      await this.#file.sync();
    } catch (error) {
      // After a failed sync the cache may show bytes that the disk never got.
      this.#ragged = true;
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
      if (isAnother || from === 0) throw this.#damaged(from);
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
    for (const name of this.disk.list(DIRECTORY)) {
      const isOurs = /^\d{8}\.log(\.torn-\d+)?$/.test(name);
      if (isOurs && parseInt(name, 10) < this.generation) {
        await this.disk.remove(`${DIRECTORY}/${name}`);
      }
    }
  }

  async #cut(): Promise<void> {
    this.#file.truncate(this.#size);
    await this.#file.sync();
    this.#ragged = false;
  }

  #damaged(at: number): LarderError {
    return new LarderError(
      "damaged",
      `The journal (${this.path} in the data directory) is damaged at byte ${at}.`,
      "Put back a good copy of that file, or run `larder-server rebuild --salvage` to go on " +
        "without the damaged records.",
    );
  }

  [Symbol.dispose](): void {
    this.#file[Symbol.dispose]();
  }
}
