/** Noticing that the catalog is corrupt, and remembering it for the next start. */
import { causeOf, LarderError } from "../../core/errors.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { type Disk, writeDurably } from "../../system/disk.ts";
import { type Database, isCorruptDatabase } from "../../system/sqlite.ts";
import { NAME_TABLES } from "./schema.ts";

/** While this file exists, a start rebuilds the catalog. */
export const CORRUPT_MARK = "rebuild-needed";

export const CORRUPT = new LarderError(
  "damaged",
  "The server's catalog is corrupt. It is only an index of the journal and the packs.",
  "Restart the server, which rebuilds it, or stop the server and run `larder-server rebuild`.",
);

export function explainCorruption(error: unknown): LarderError | undefined {
  return error === CORRUPT || isCorruptDatabase(error) ? CORRUPT : undefined;
}

/** Gives nothing in place of an error that shows corruption. */
export function unlessCorrupt<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (isCorruptDatabase(error)) return undefined;
    throw error;
  }
}

/** Reports what a check has found, and gives the error to throw. */
export function foundCorrupt(db: Database, cause: unknown): LarderError {
  db.onCorruption(cause);
  return CORRUPT;
}

/** SQLite checks a table in one go, which for these would stop a large server for seconds. */
const LARGE_TABLES = ["dirs", "entries", "versions", "parts", "chunks", "pruned_versions", "lost"];

/**
 * Checks the tables that a journal is written from, so that no bad copy replaces a good one.
 * `quickly` leaves the large ones to the checks that `snapshot` makes as it reads them.
 */
export async function requireWholeNames(db: Database, quickly: boolean): Promise<void> {
  for (const table of [...Object.keys(NAME_TABLES), "chunks"]) {
    if (quickly && LARGE_TABLES.includes(table)) continue;
    await yieldIfDue();
    const verdict = db.value<string>(`PRAGMA integrity_check(${table})`);
    if (verdict !== "ok") throw foundCorrupt(db, verdict);
  }
}

/** Hears of corruption from whichever query meets it. */
export class CorruptionWatch implements AsyncDisposable {
  problem?: LarderError;
  #marked?: Promise<void>;

  constructor(db: Database, disk: Disk, log: (line: string) => void) {
    db.onCorruption = (cause) => {
      if (this.problem) return;
      this.problem = CORRUPT;
      log(`${CORRUPT.message} (${causeOf(cause)}) ${CORRUPT.hint}`);
      this.#marked = writeDurably(disk, CORRUPT_MARK, () => {}).catch((error) =>
        log(`Cannot note that for the next start (${causeOf(error)}), so run \`rebuild\`.`)
      );
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#marked;
  }
}
