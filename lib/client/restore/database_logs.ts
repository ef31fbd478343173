/**
 * SQLite applies whatever log lies beside a database. So a log from another moment would undo the
 * restore or corrupt the database, and so would the backup's log beside a database that was kept.
 */
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { readFully } from "../fs/file_system.ts";
import {
  DATABASE_HEADER,
  databaseBeside,
  hasDatabaseSize,
  INDEX_SUFFIX,
  sideFilesOf,
} from "../fs/sqlite_files.ts";
import type { RestoreReport } from "./report.ts";
import type { Target } from "./target.ts";

type Place = Pick<Target, "inspect" | "open" | "remove">;

/** Paths are below the target. */
export class DatabaseLogs {
  readonly #restored = new Set<string>();
  /** The side files that the backup has. */
  readonly #listed = new Set<string>();
  /** Those that lay beside a restored database. */
  readonly #found = new Map<string, { database: Entry; isRemoved: boolean }>();

  constructor(
    private readonly target: Place,
    private readonly report: RestoreReport,
    private readonly overwrite: boolean,
  ) {}

  listed(path: string): void {
    this.#listed.add(path);
  }

  /** A file is now as the backup has it. If it was written, no side file there can be its own. */
  placed(path: string, entry: Entry, wasWritten: boolean): void {
    if (entry.kind !== "file" || !hasDatabaseSize(entry)) return;
    if (!this.#isDatabase(path)) return;
    this.#restored.add(path);
    for (const side of sideFilesOf(path)) {
      if (!this.#isFile(side)) continue;
      const isRemoved = wasWritten && this.overwrite;
      if (isRemoved) this.target.remove(side);
      this.#found.set(side, { database: entry, isRemoved });
    }
  }

  get hasRestoredAny(): boolean {
    return this.#restored.size > 0;
  }

  isBesideRestored(path: string): boolean {
    return this.#restored.has(databaseBeside(path) ?? "");
  }

  /** Whether this side file would go beside a database that is not the backup's. */
  wouldHarm(path: string): boolean {
    return !this.isBesideRestored(path) && this.#isDatabase(databaseBeside(path)!);
  }

  /** Deals with the side files that the backup does not have. */
  finish(): void {
    for (const [side, { database, isRemoved }] of this.#found) {
      if (this.#listed.has(side)) continue;
      const name = quoted(side);
      try {
        if (this.overwrite) {
          if (!isRemoved) this.target.remove(side);
          this.report.progress.log(
            `Removed ${name}, which belonged to another state of its database.`,
          );
        } else if (!side.endsWith(INDEX_SUFFIX) && this.target.inspect(side)?.size) {
          this.report.counts.kept++;
          this.report.progress.log(
            `Kept ${name}, but SQLite would apply it to the restored database.`,
          );
        }
      } catch (error) {
        this.report.failed(database, error);
      }
    }
  }

  /** A name with a suffix may be too long to ask for. */
  #isFile(path: string): boolean {
    try {
      return this.target.inspect(path)?.isFile ?? false;
    } catch {
      return false;
    }
  }

  #isDatabase(path: string): boolean {
    try {
      using file = this.#isFile(path) ? this.target.open(path) : undefined;
      return file !== undefined &&
        DATABASE_HEADER.equals(readFully(file, new Uint8Array(DATABASE_HEADER.length)));
    } catch {
      return false;
    }
  }
}
