/**
 * SQLite's pages have no checksums, and a bit can flip while a server runs for months. So this keeps
 * the CRC-32 of each page in memory. The file changes only when the write-ahead log is moved into it,
 * so this does the moving, and takes the new sums from the log. The log has checksums, but SQLite
 * looks at them only after a crash. Its layout is at https://sqlite.org/fileformat2.html#walformat.
 */
import { crc32 } from "node:zlib";
import { GiB } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import type { Disk, DiskFile } from "../../system/disk.ts";
import { type Database, isUnwritableDatabase } from "../../system/sqlite.ts";
import { readOrZeros } from "../base/disk.ts";
import { CATALOG_FILE, LOG_PAGES } from "./schema.ts";

const LOG_HEADER_BYTES = 32;
const FRAME_HEADER_BYTES = 24;
const PAGES_PER_READ = 256;
/** Checking takes at most one part in so many of the time, unless a caller asks for a fresh one. */
const REST_FACTOR = 50;

interface Log {
  /** The sum of each page's newest content, by its number from 0. */
  sums: Map<number, number>;
  /** How many pages the file will have. */
  pages: number;
}

/** Dispose of it after the database: closing any descriptor of a file ends SQLite's lock on it. */
export class PageSums implements Disposable {
  readonly #file: DiskFile;
  readonly #pageBytes: number;
  readonly #buffer: Uint8Array;
  /** With holes for pages that are being replaced, or were never written. */
  readonly #sums: (number | undefined)[] = [];
  #fault?: string;
  #checking?: Promise<string | undefined>;
  #last = { endedAt: -Infinity, ms: 0 };

  /** It takes the file as right, so that must be proven in another way. */
  constructor(private readonly disk: Disk, private readonly db: Database) {
    this.#pageBytes = db.value("PRAGMA page_size")!;
    this.#buffer = new Uint8Array(PAGES_PER_READ * (FRAME_HEADER_BYTES + this.#pageBytes));
    this.#file = disk.open(CATALOG_FILE, "read");
    const pages = Math.floor(this.#file.size() / this.#pageBytes);
    for (let first = 0; first < pages; first += PAGES_PER_READ) {
      const count = Math.min(PAGES_PER_READ, pages - first);
      this.#readPages(first, count, (page, sum) => this.#sums[page] = sum);
    }
    db.exec("PRAGMA wal_autocheckpoint = 0");
    db.aroundCheckpoint = (checkpoint) => this.#follow(checkpoint);
    db.onCommit = () => this.#checkpointIfDue();
  }

  /** What is wrong with the file or its log, as of a moment ago. */
  recentFault(): Promise<string | undefined> | string | undefined {
    const { endedAt, ms } = this.#last;
    const rested = (performance.now() - endedAt) / (REST_FACTOR * ms);
    if (rested > 2) return this.fault();
    // While requests keep coming, none of them waits.
    if (rested > 1) this.fault().catch(() => {});
    return this.#fault;
  }

  /** What is wrong with them now. */
  fault(): Promise<string | undefined> {
    return this.#checking ??= this.#check().finally(() => this.#checking = undefined);
  }

  async #check(): Promise<string | undefined> {
    const began = performance.now();
    this.#checkpointIfDue();
    this.#readLog();
    for (let first = 0; first < this.#sums.length && !this.#fault; first += PAGES_PER_READ) {
      this.#compare(first, PAGES_PER_READ);
      await yieldIfDue();
    }
    const endedAt = performance.now();
    this.#last = { endedAt, ms: endedAt - began };
    return this.#fault;
  }

  #compare(first: number, count: number): void {
    this.#readPages(first, Math.min(count, this.#sums.length - first), (page, sum) => {
      if (sum !== (this.#sums[page] ?? sum)) this.#fault ??= `page ${page + 1} has changed on disk`;
    });
  }

  #readPages(first: number, count: number, take: (page: number, sum: number) => void): void {
    const size = this.#pageBytes;
    // SQLite keeps its locks on this page, and Windows lets nobody else read it.
    if (first * size === GiB) [first, count] = [first + 1, count - 1];
    if (count <= 0) return;
    const bytes = this.#buffer.subarray(0, count * size);
    bytes.fill(0, readOrZeros(this.#file, bytes, first * size));
    for (let i = 0; i < count; i++) {
      take(first + i, crc32(bytes.subarray(i * size, (i + 1) * size)));
    }
  }

  #checkpointIfDue(): void {
    if (this.db.logLength() < LOG_PAGES) return;
    try {
      this.db.checkpoint();
    } catch (error) {
      // The log still has it all, and the next commit tries again.
      if (!isUnwritableDatabase(error)) throw error;
    }
  }

  #follow(checkpoint: () => void): void {
    const log = this.#readLog();
    for (const page of log?.sums.keys() ?? []) {
      // The new content was made from the old, so a flipped bit in that has come along.
      this.#compare(page, 1);
      this.#sums[page] = undefined;
    }
    checkpoint();
    if (!log) return;
    for (const [page, sum] of log.sums) this.#sums[page] = sum;
    this.#sums.length = log.pages;
  }

  /** Nothing if all of the log is in the file already, or if it is damaged. */
  #readLog(): Log | undefined {
    const frames = this.db.logLength();
    if (frames === 0) return undefined;
    using file = this.disk.open(`${CATALOG_FILE}-wal`, "read");
    const [bytes, frameBytes] = [this.#buffer, FRAME_HEADER_BYTES + this.#pageBytes];
    const view = new DataView(bytes.buffer);
    const log: Log = { sums: new Map(), pages: 0 };
    readOrZeros(file, bytes.subarray(0, LOG_HEADER_BYTES), 0);
    const checksum = new LogChecksum(view, (view.getUint32(0) & 1) === 0);
    let isWhole = checksum.add(0, 24).isAt(24);
    for (let first = 0; first < frames && isWhole; first += PAGES_PER_READ) {
      const length = Math.min(PAGES_PER_READ, frames - first) * frameBytes;
      const start = LOG_HEADER_BYTES + first * frameBytes;
      isWhole = readOrZeros(file, bytes.subarray(0, length), start) === length;
      for (let at = 0; at < length && isWhole; at += frameBytes) {
        const [from, to] = [at + FRAME_HEADER_BYTES, at + frameBytes];
        isWhole = checksum.add(at, at + 8).add(from, to).isAt(at + 16);
        log.sums.set(view.getUint32(at) - 1, crc32(bytes.subarray(from, to)));
        // Only the frame that ends a transaction states it, as the last one does.
        log.pages = view.getUint32(at + 4);
      }
    }
    if (isWhole) return log;
    this.#fault ??= "its write-ahead log has changed on disk";
  }

  [Symbol.dispose](): void {
    this.#file[Symbol.dispose]();
  }
}

/** It runs on from the log's header through all of its frames. */
class LogChecksum {
  #first = 0;
  #second = 0;

  constructor(private readonly view: DataView, private readonly isLittleEndian: boolean) {}

  add(from: number, to: number): this {
    const { view, isLittleEndian } = this;
    let [first, second] = [this.#first, this.#second];
    for (let at = from; at < to; at += 8) {
      first = (first + view.getInt32(at, isLittleEndian) + second) | 0;
      second = (second + view.getInt32(at + 4, isLittleEndian) + first) | 0;
    }
    [this.#first, this.#second] = [first, second];
    return this;
  }

  isAt(at: number): boolean {
    return this.view.getInt32(at) === this.#first && this.view.getInt32(at + 4) === this.#second;
  }
}
