/**
 * Copies of SQLite databases that are too busy to be read where they lie. Any lock could make the
 * program that has one open fail, so none is taken, and SQLite itself never opens the user's files.
 * A database and its logs are instead copied until they are proven to be what a power cut could have
 * left, from which SQLite recovers by itself:
 *
 * - If the write-ahead log has the same header before the database is copied and after the log is,
 *   it has not started again. So it holds every page that was written to the database meanwhile.
 * - Otherwise, the logs were read twice, and the database before and after that, with no difference.
 */
import { Buffer } from "node:buffer";
import { causeOf } from "../../core/errors.ts";
import { KiB, SECOND } from "../../core/limits.ts";
import { parentOf } from "../../core/paths.ts";
import { writeAll } from "../../system/program.ts";
import { pauseOrAbort } from "../fs/abort.ts";
import { readFully } from "../fs/file_system.ts";
import { type Source, type StandIn, Unreadable } from "../fs/source.ts";
import { DATABASE_HEADER, databaseBeside, INDEX_SUFFIX, sideFilesOf } from "../fs/sqlite_files.ts";
import { withoutExcluded } from "./exclusions.ts";
import type { Folder } from "./folder.ts";

/** It holds two numbers that change whenever the log starts again. */
const WAL_HEADER_BYTES = 32;
/** A database is given up on after both so many tries and so much time. */
const PATIENCE = { tries: 4, ms: 2 * SECOND };
const [piece, copied] = [0, 1].map(() => Buffer.from(new ArrayBuffer(256 * KiB)));

/** The database that a path is, or is a side file of. */
export function databaseOf(source: Source, path: string): string | undefined {
  return [databaseBeside(path), path].find((each) =>
    each && DATABASE_HEADER.equals(headOf(source, each, DATABASE_HEADER.length))
  );
}

function headOf(source: Source, path: string, bytes: number): Uint8Array {
  try {
    return source.head(path, bytes);
  } catch (error) {
    if (!(error instanceof Unreadable)) throw error;
    return new Uint8Array();
  }
}

/** The copies of one pass, which stand in for their files in the source. */
export class Databases implements Disposable {
  /** For each database, the copies of it and of its side files. */
  readonly #copies = new Map<string, FileCopy[]>();
  readonly #givenUp = new Set<string>();
  #count = 0;

  constructor(
    private readonly folder: Pick<Folder, "source" | "exclude" | "state" | "reporter" | "signal">,
  ) {}

  private get source(): Source {
    return this.folder.source;
  }

  /** All that a copy stands in for, present or not. */
  get paths(): string[] {
    return [...this.source.standIns.keys()];
  }

  holds(path: string): boolean {
    return this.source.standIns.has(path);
  }

  /** Its time moves with each journal that comes and goes. */
  isDirectoryOfOne(path: string): boolean {
    return this.#copies.keys().some((database) => parentOf(database) === path);
  }

  /** Copies the databases to which these paths belong, and brings the other copies up to date. */
  async copy(restless: Iterable<string>): Promise<void> {
    this.source.standIns.clear();
    const databases = new Set(this.#copies.keys());
    for (const path of restless) databases.add(databaseOf(this.source, path) ?? "");
    for (const database of databases) {
      if (database === "" || this.#givenUp.has(database)) continue;
      const copies = this.#copies.get(database) ?? await this.#newCopies(database);
      this.#copies.set(database, copies);
      if (await this.#fill(database, copies)) continue;
      for (const copy of copies) copy[Symbol.dispose]();
      this.#copies.delete(database);
      this.#givenUp.add(database);
    }
    for (const { path, standIn } of [...this.#copies.values()].flat()) {
      this.source.standIns.set(path, standIn);
    }
  }

  async #newCopies(database: string): Promise<FileCopy[]> {
    const { source, exclude, state } = this.folder;
    const sides = await withoutExcluded(source, exclude, sideFilesOf(database));
    // The same names in each pass, so that nothing piles up where a kill leaves one behind.
    return [database, ...sides].map((path) =>
      new FileCopy(source, path, `${state.file}.copy-${this.#count++}`)
    );
  }

  /** False if they could not be brought to one state. */
  async #fill(database: string, [main, ...sides]: FileCopy[]): Promise<boolean> {
    const index = sides.find(({ path }) => path.endsWith(INDEX_SUFFIX));
    const logs = sides.filter((side) => side !== index);
    const hasWal = logs.some(({ path }) => path.endsWith("-wal"));
    const updateLogs = (): boolean => logs.map((log) => log.update()).includes(true);
    const header = (): Uint8Array =>
      hasWal ? headOf(this.source, `${database}-wal`, WAL_HEADER_BYTES) : new Uint8Array();
    const until = performance.now() + PATIENCE.ms;
    try {
      for (let tries = 0; tries < PATIENCE.tries || performance.now() < until; tries++) {
        const before = header();
        main.update();
        updateLogs();
        const isSameLog = before.length === WAL_HEADER_BYTES &&
          Buffer.compare(before, header()) === 0;
        if (isSameLog || (!updateLogs() && !main.update())) {
          index?.updateIfReadable();
          return main.standIn !== undefined;
        }
        await pauseOrAbort(0, this.folder.signal);
      }
    } catch (error) {
      this.folder.signal.throwIfAborted();
      if (!(error instanceof Unreadable)) {
        this.folder.reporter.log(
          `Cannot copy a busy database into the state directory: ${causeOf(error)}.`,
        );
      }
    }
    return false;
  }

  [Symbol.dispose](): void {
    this.source.standIns.clear();
    for (const copy of [...this.#copies.values()].flat()) copy[Symbol.dispose]();
  }
}

class FileCopy implements Disposable {
  /** Absent while the file is. */
  standIn?: StandIn;
  #temp?: { file: Deno.FsFile; path: string };

  constructor(
    private readonly source: Source,
    readonly path: string,
    private readonly temporaryPath: string,
  ) {}

  /** Makes the copy equal to the file, and gives whether it was not. */
  update(): boolean {
    const earlier = this.standIn?.stat.size;
    this.standIn = undefined;
    using file = this.source.open(this.path);
    if (!file) return earlier !== undefined;
    const metadata = this.source.metadata("file", this.path, file.before);
    const temp = (this.#temp ??= this.#create()).file;
    let [size, differs] = [0, false];
    while (size < file.before.size) {
      const bytes = file.read(
        piece.subarray(0, Math.min(piece.length, file.before.size - size)),
        size,
      );
      if (bytes.length === 0) break;
      if (Buffer.compare(bytes, this.#read(copied.subarray(0, bytes.length), size)) !== 0) {
        temp.seekSync(size, Deno.SeekMode.Start);
        writeAll(temp, bytes);
        differs = true;
      }
      size += bytes.length;
    }
    const read: StandIn["read"] = (into, position) =>
      this.#read(into.subarray(0, Math.max(size - position, 0)), position).length;
    this.standIn = { stat: { ...file.before, size, links: 1 }, metadata, read };
    return differs || size !== earlier;
  }

  /** Windows lets nobody read the locks in a log's index, and SQLite can do without that file. */
  updateIfReadable(): void {
    try {
      this.update();
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
    }
  }

  #create(): { file: Deno.FsFile; path: string } {
    const path = this.temporaryPath;
    const file = Deno.openSync(path, {
      read: true,
      write: true,
      create: true,
      truncate: true,
      mode: 0o600,
    });
    if (Deno.build.os !== "windows") Deno.removeSync(path);
    return { file, path };
  }

  #read(into: Uint8Array, position: number): Uint8Array {
    const { file } = this.#temp!;
    file.seekSync(position, Deno.SeekMode.Start);
    return readFully(file, into);
  }

  [Symbol.dispose](): void {
    this.#temp?.file.close();
    if (this.#temp && Deno.build.os === "windows") Deno.removeSync(this.#temp.path);
    this.#temp = undefined;
  }
}
