import type { Database } from "../../system/sqlite.ts";
import { CREATE_INDEX, DROP_INDEX } from "./search_index.ts";

/** A catalog with any other number is rebuilt, so the schema needs no migrations. */
const SCHEMA_VERSION = 1;

/** What follows from the journal alone. */
export const NAME_TABLES: Record<string, string> = {
  // One row: how much of which journal has been applied.
  ledger: `(store TEXT NOT NULL, generation INTEGER NOT NULL, applied INTEGER NOT NULL,
    time INTEGER NOT NULL, next_version INTEGER NOT NULL)`,
  // The counts are of what a directory holds directly. `original` is over all versions.
  dirs: `(id INTEGER PRIMARY KEY, path TEXT NOT NULL UNIQUE, live INTEGER NOT NULL DEFAULT 0,
    files INTEGER NOT NULL DEFAULT 0, bytes INTEGER NOT NULL DEFAULT 0,
    original INTEGER NOT NULL DEFAULT 0)`,
  entries: `(id INTEGER PRIMARY KEY, dir INTEGER NOT NULL, name TEXT NOT NULL, UNIQUE (dir, name))`,
  // Ids are given out when a draft starts, so only `time` orders the versions of an entry.
  versions: `(id INTEGER PRIMARY KEY, entry INTEGER NOT NULL, time INTEGER NOT NULL,
    kind TEXT NOT NULL, size INTEGER NOT NULL, mtime INTEGER NOT NULL, mode INTEGER, uid INTEGER,
    gid INTEGER, target TEXT, link TEXT, unstable INTEGER NOT NULL, synced INTEGER NOT NULL,
    etag BLOB, UNIQUE (entry, time))`,
  parts: `(version INTEGER NOT NULL, offset INTEGER NOT NULL, chunk INTEGER NOT NULL,
    PRIMARY KEY (version, offset)) WITHOUT ROWID`,
  drafts: `(version INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, size INTEGER NOT NULL,
    time INTEGER NOT NULL)`,
  // Recent commits, so that one whose answer was lost gets the same answer again.
  commits: `(time INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, previous_head INTEGER)`,
  folders: `(path TEXT PRIMARY KEY, owner TEXT NOT NULL, host TEXT NOT NULL, source TEXT NOT NULL,
    head INTEGER NOT NULL) WITHOUT ROWID`,
  // With a quota, `stored` is the size of all versions within the prefix.
  tokens: `(id TEXT PRIMARY KEY, hash TEXT NOT NULL, name TEXT NOT NULL UNIQUE, role TEXT NOT NULL,
    prefix TEXT NOT NULL, quota INTEGER, time INTEGER NOT NULL, stored INTEGER NOT NULL)`,
  // `pin` is the note of a pinned one.
  points: `(folder TEXT NOT NULL, time INTEGER NOT NULL, pin TEXT,
    PRIMARY KEY (folder, time)) WITHOUT ROWID`,
  // For each recent commit to a folder: the files it gave a new version, and its net gain in files.
  turnover: `(folder TEXT NOT NULL, time INTEGER NOT NULL, replaced INTEGER NOT NULL,
    gained INTEGER NOT NULL, PRIMARY KEY (folder, time)) WITHOUT ROWID`,
  thinned: `(folder TEXT PRIMARY KEY, until INTEGER NOT NULL) WITHOUT ROWID`,
  gaps: `(since INTEGER PRIMARY KEY, until INTEGER NOT NULL)`,
  // Pruned versions whose parts are still to be deleted.
  retired: `(version INTEGER PRIMARY KEY)`,
  // Chunks that a version or draft needs and of which no copy is good.
  lost: `(chunk INTEGER PRIMARY KEY)`,
};

/** What follows from the packs, and notes that may be lost at no harm. */
const OTHER_TABLES = `
  CREATE TABLE chunks (n INTEGER PRIMARY KEY AUTOINCREMENT, id BLOB NOT NULL UNIQUE, size INTEGER NOT NULL,
    crc INTEGER);
  CREATE TABLE chunk_total (bytes INTEGER NOT NULL);
  INSERT INTO chunk_total VALUES (0);
  CREATE TRIGGER chunk_added AFTER INSERT ON chunks
    BEGIN UPDATE chunk_total SET bytes = bytes + new.size; END;
  CREATE TRIGGER chunk_resized AFTER UPDATE OF size ON chunks
    BEGIN UPDATE chunk_total SET bytes = bytes + new.size - old.size; END;
  CREATE TRIGGER chunk_removed AFTER DELETE ON chunks
    BEGIN UPDATE chunk_total SET bytes = bytes - old.size; END;
  -- "held" and "live" are the raw bytes of all its chunks and of those still listed. "checked" is
  -- when it was last read whole, and "flawed" that something in it was wrong then.
  CREATE TABLE packs (n INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE,
    tier TEXT NOT NULL, size INTEGER NOT NULL, count INTEGER NOT NULL DEFAULT 0,
    held INTEGER NOT NULL DEFAULT 0, live INTEGER NOT NULL DEFAULT 0,
    checked INTEGER NOT NULL DEFAULT 0, flawed INTEGER NOT NULL DEFAULT 0);
  CREATE TABLE hot (chunk INTEGER PRIMARY KEY, pack INTEGER NOT NULL, offset INTEGER NOT NULL,
    used INTEGER NOT NULL, damaged INTEGER NOT NULL);
  CREATE INDEX hot_by_pack ON hot (pack);
  CREATE TABLE blocks (n INTEGER PRIMARY KEY AUTOINCREMENT, pack INTEGER NOT NULL,
    offset INTEGER NOT NULL, stored INTEGER NOT NULL, size INTEGER NOT NULL,
    compressed INTEGER NOT NULL);
  CREATE INDEX blocks_by_pack ON blocks (pack);
  CREATE TABLE cold (chunk INTEGER NOT NULL, block INTEGER NOT NULL, offset INTEGER NOT NULL,
    damaged INTEGER NOT NULL, PRIMARY KEY (chunk, block)) WITHOUT ROWID;
  CREATE INDEX cold_by_block ON cold (block);
  CREATE INDEX hot_damaged ON hot (chunk) WHERE damaged;
  CREATE INDEX cold_damaged ON cold (chunk) WHERE damaged;
  -- Chunks that have lost a use, and may have no other.
  CREATE TABLE released (chunk INTEGER PRIMARY KEY);
  -- Chunks that a scope has sent and not yet put in a draft or version. "size" is what that
  -- counts against a quota.
  CREATE TABLE supplied (chunk INTEGER NOT NULL, scope TEXT NOT NULL, size INTEGER NOT NULL,
    time INTEGER NOT NULL, PRIMARY KEY (chunk, scope)) WITHOUT ROWID;
  CREATE INDEX supplied_by_time ON supplied (time);
  CREATE TABLE supplied_totals (scope TEXT PRIMARY KEY, bytes INTEGER NOT NULL) WITHOUT ROWID;
  CREATE TRIGGER supplied_added AFTER INSERT ON supplied BEGIN
    INSERT INTO supplied_totals VALUES (new.scope, new.size)
      ON CONFLICT DO UPDATE SET bytes = bytes + new.size; END;
  CREATE TRIGGER supplied_removed AFTER DELETE ON supplied BEGIN
    UPDATE supplied_totals SET bytes = bytes - old.size WHERE scope = old.scope; END;
  CREATE TABLE reports (folder TEXT PRIMARY KEY, time INTEGER NOT NULL,
    left_out_count INTEGER NOT NULL, left_out TEXT NOT NULL);
  CREATE TABLE sessions (hash TEXT PRIMARY KEY, name TEXT NOT NULL, expires INTEGER NOT NULL);
  CREATE TABLE alerts (kept TEXT NOT NULL);
  -- Changes up to "until" belong to a mass change that has been reported.
  CREATE TABLE reported (folder TEXT PRIMARY KEY, until INTEGER NOT NULL);
  CREATE TABLE usage (time INTEGER PRIMARY KEY, hot INTEGER NOT NULL, cold INTEGER NOT NULL);
  CREATE TABLE notes (name TEXT PRIMARY KEY, value);
`;

/** Creates the tables in an empty database. False if it holds another schema. */
export function prepareSchema(db: Database): boolean {
  const version = db.value<number>("PRAGMA user_version");
  if (version !== 0) return version === SCHEMA_VERSION;
  if (db.value("SELECT 1 FROM sqlite_schema")) return false;
  db.transaction(() => {
    db.exec(`${OTHER_TABLES} PRAGMA user_version = ${SCHEMA_VERSION}`);
    createNameTables(db);
  });
  return true;
}

/** Forgets all that came from the journal, so that it can be applied from its start. */
export function resetNames(db: Database): void {
  db.transaction(() => {
    for (const table in NAME_TABLES) db.exec(`DROP TABLE ${table}`);
    db.exec(DROP_INDEX);
    createNameTables(db);
  });
}

function createNameTables(db: Database): void {
  for (const [table, columns] of Object.entries(NAME_TABLES)) {
    db.exec(`CREATE TABLE ${table} ${columns}`);
  }
  db.exec(CREATE_INDEX);
  db.exec("CREATE INDEX parts_by_chunk ON parts (chunk)");
  db.exec("CREATE INDEX versions_by_time ON versions (time)");
  db.exec(`CREATE TRIGGER stored_changed AFTER UPDATE OF original ON dirs BEGIN
    UPDATE tokens SET stored = stored + new.original - old.original
      WHERE quota IS NOT NULL AND instr(new.path || '/', prefix || '/') = 1; END`);
}
