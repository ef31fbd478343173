import { LarderError } from "../../core/errors.ts";
import { Database } from "../../system/sqlite.ts";
import { prepareSchema } from "./schema.ts";

export const CATALOG_FILE = "catalog.db";

/**
 * Opens or creates a catalog. It is not synced at each change: a power cut may take back its last
 * transactions, and the next start makes them again from packs and journal. The exclusive lock saves
 * two system calls a query, and the shared-memory file that a full disk could not create.
 */
export function openCatalog(path: string): Database {
  using cleanup = new DisposableStack();
  const db = cleanup.use(new Database(path));
  db.exec("PRAGMA locking_mode = EXCLUSIVE");
  // Setting this writes even if it is set already, which would stop a start on a full disk.
  if (db.value("PRAGMA page_count") === 0) db.exec("PRAGMA auto_vacuum = INCREMENTAL");
  db.exec(`
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA wal_autocheckpoint = 8000;
    PRAGMA cache_size = -49152;
    PRAGMA temp_store = MEMORY;
  `);
  if (!prepareSchema(db)) {
    throw new LarderError("damaged", "The catalog has another layout.", "Rebuild it.");
  }
  cleanup.move();
  return db;
}
