/** Noticing that the catalog is corrupt, and remembering it for the next start. */
import { causeOf, LarderError } from "../../core/errors.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { type Disk, writeDurably } from "../../system/disk.ts";
import { type Database, isCorruptDatabase, PAGE_ROWS } from "../../system/sqlite.ts";
import { sqlHasGoodCopy, sqlIsUsed } from "./sql.ts";

/** While this file exists, a start rebuilds the catalog. */
export const CORRUPT_MARK = "rebuild-needed";

/** An empty file needs no room. */
export function markCorrupt(disk: Disk): void {
  disk.open(CORRUPT_MARK, "create")[Symbol.dispose]();
}

export const CORRUPT = new LarderError(
  "damaged",
  "The server's catalog is corrupt. It is only an index of the journal and the packs.",
  "Nothing was deleted on its word. The server rebuilds it by itself. If this stays, stop the " +
    "server and run `larder-server rebuild`.",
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

/** SQLite checks each table in one go, which stops a server of a million files for seconds. */
export async function requireWholeTables(db: Database, tables: string[]): Promise<void> {
  for (const table of tables) {
    await yieldIfDue();
    const verdict = db.value<string>(`PRAGMA integrity_check('${table.replaceAll("'", "''")}')`);
    if (verdict !== "ok") throw foundCorrupt(db, verdict);
  }
}

/** Each query gives a row if the catalog contradicts itself about the chunks from `?1` to `?2`. */
const CONTRADICTIONS = {
  "a chunk without a copy is not known to be lost": `SELECT 1 FROM chunks c
    WHERE n BETWEEN ?1 AND ?2 AND ${sqlIsUsed("c.n")} AND NOT ${sqlHasGoodCopy("c.n")}
      AND n NOT IN (SELECT chunk FROM lost)`,
  "a chunk has two sizes": "SELECT 1 FROM chunks WHERE n BETWEEN ?1 AND ?2 AND size != ~size_check",
  "a hot copy is in no pack": `SELECT 1 FROM hot h WHERE chunk BETWEEN ?1 AND ?2
    AND NOT EXISTS (SELECT 1 FROM packs WHERE n = h.pack AND tier = 'hot' AND size > h.offset)`,
  "a cold copy is in no pack": `SELECT 1 FROM cold k WHERE chunk BETWEEN ?1 AND ?2 AND NOT EXISTS
    (SELECT 1 FROM blocks b JOIN packs p ON p.n = b.pack WHERE b.n = k.block AND tier = 'cold')`,
};

export async function requireAgreement(db: Database): Promise<void> {
  const next = "SELECT min(n) FROM chunks WHERE n >= ?";
  for (let n = db.value<number>(next, 0); n !== undefined; n = db.value(next, n + PAGE_ROWS)) {
    for (const [fault, sql] of Object.entries(CONTRADICTIONS)) {
      if (db.get(sql, n, n + PAGE_ROWS - 1)) throw foundCorrupt(db, fault);
    }
    await yieldIfDue();
  }
}

/** Hears of corruption from whichever query meets it. */
export class CorruptionWatch implements AsyncDisposable {
  problem?: LarderError;
  #marked?: Promise<void>;

  constructor(db: Database, disk: Disk, log: (line: string) => void, onFound: () => void) {
    db.onCorruption = (cause) => {
      if (this.problem) return;
      this.problem = CORRUPT;
      log(`${CORRUPT.message} (${causeOf(cause)}) ${CORRUPT.hint}`);
      this.#marked = writeDurably(disk, CORRUPT_MARK, () => {}).catch((error) =>
        log(`Cannot note that for the next start (${causeOf(error)}), so run \`rebuild\`.`)
      );
      onFound();
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#marked;
  }
}
