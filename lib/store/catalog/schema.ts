/** The catalog's tables, and how its file is opened. */
import { LarderError } from "../../core/errors.ts";
import { ATTRIBUTE_NAMES, ATTRIBUTES } from "../../core/metadata.ts";
import { Database } from "../../system/sqlite.ts";
import { CREATE_INDEX, DROP_INDEX } from "./name_index.ts";
import { sqlOverheadWithin, sqlRepeatedBytes } from "./sql.ts";

export const CATALOG_FILE = "catalog.db";
/** The write-ahead log is moved into the file once it has so many pages. */
export const LOG_PAGES = 8000;

const UNCOMMITTED_TRIGGERS = `
  CREATE TRIGGER uncommitted_added AFTER INSERT ON uncommitted_chunks BEGIN
    INSERT INTO uncommitted_totals (scope, bytes, chunks) VALUES (new.scope, new.size, 1)
      ON CONFLICT DO UPDATE SET bytes = bytes + new.size, chunks = chunks + 1; END;
  CREATE TRIGGER uncommitted_removed AFTER DELETE ON uncommitted_chunks BEGIN
    UPDATE uncommitted_totals SET bytes = bytes - old.size, chunks = chunks - 1
      WHERE scope = old.scope; END;`;

/** Why the last command before or after a folder's pass failed. */
const FAILURES = "CREATE TABLE failures (folder TEXT PRIMARY KEY, reason TEXT NOT NULL);";

/** A catalog with an unknown number is rebuilt. One of format 1 is changed in place instead,
 * since it may be the only whole copy of the names. */
const SCHEMA_VERSION = 2;
const FROM_1 = `
  ALTER TABLE ledger RENAME TO position;
  ALTER TABLE retired RENAME TO pruned_versions;
  ALTER TABLE released RENAME TO gc_candidates;
  ALTER TABLE supplied RENAME TO uncommitted_chunks;
  ALTER TABLE supplied_totals RENAME TO uncommitted_totals;
  ALTER TABLE notes RENAME TO marks;
  ALTER TABLE alerts RENAME TO unrecorded_alerts;
  DROP TABLE reported;
  DROP TABLE turnover;
  ALTER TABLE packs RENAME held TO raw_bytes;
  ALTER TABLE packs RENAME flawed TO needs_rewrite;
  ALTER TABLE chunks ADD size_check INTEGER;
  UPDATE chunks SET size_check = ~size;
  ALTER TABLE points ADD held_since INTEGER;
  ALTER TABLE folders ADD retired INTEGER NOT NULL DEFAULT 0;
  ALTER TABLE drafts ADD crc INTEGER;
  ALTER TABLE drafts ADD chunks INTEGER NOT NULL DEFAULT 0;
  UPDATE drafts SET chunks = (SELECT count(*) FROM parts WHERE version = drafts.version);
  ALTER TABLE tokens ADD overhead INTEGER NOT NULL DEFAULT 0;
  UPDATE tokens SET overhead = ${sqlOverheadWithin("tokens.prefix")} WHERE quota NOT NULL;
  ALTER TABLE uncommitted_totals ADD chunks INTEGER NOT NULL DEFAULT 0;
  UPDATE uncommitted_totals
    SET chunks = (SELECT count(*) FROM uncommitted_chunks WHERE scope = uncommitted_totals.scope);
  ALTER TABLE dirs ADD repeated INTEGER NOT NULL DEFAULT 0;
  UPDATE dirs SET repeated = ${
  sqlRepeatedBytes("entries e CROSS JOIN versions v ON v.entry = e.id WHERE e.dir = dirs.id")
};
  UPDATE tokens SET stored = stored - (SELECT total(repeated) FROM dirs
    WHERE instr(path || '/', prefix || '/') = 1) WHERE quota NOT NULL;
  DROP TRIGGER stored_changed;
  ${FAILURES}
  DROP TRIGGER supplied_added;
  DROP TRIGGER supplied_removed;
  ${UNCOMMITTED_TRIGGERS}`;

const COLUMN_TYPES = { integer: "INTEGER", text: "TEXT", flag: "INTEGER NOT NULL DEFAULT 0" };
const ATTRIBUTE_COLUMNS = new Map(
  ATTRIBUTE_NAMES.map((name) => [name, `${name} ${COLUMN_TYPES[ATTRIBUTES[name].type]}`]),
);

/** What follows from the journal alone. Every `time` and `until` here is a stamp. */
export const NAME_TABLES: Record<string, string> = {
  // One row: how much of which journal has been applied.
  position: `(store TEXT NOT NULL, generation INTEGER NOT NULL, applied INTEGER NOT NULL,
    time INTEGER NOT NULL, next_version INTEGER NOT NULL)`,
  // The counts are of what a directory holds directly. `original` is over all versions, and
  // `repeated` the part of it in versions that changed only metadata.
  dirs: `(id INTEGER PRIMARY KEY, path TEXT NOT NULL UNIQUE, live INTEGER NOT NULL DEFAULT 0,
    files INTEGER NOT NULL DEFAULT 0, bytes INTEGER NOT NULL DEFAULT 0,
    original INTEGER NOT NULL DEFAULT 0, repeated INTEGER NOT NULL DEFAULT 0)`,
  entries: `(id INTEGER PRIMARY KEY, dir INTEGER NOT NULL, name TEXT NOT NULL, UNIQUE (dir, name))`,
  // Ids are given out when a draft starts, so only `time` orders the versions of an entry.
  versions: `(id INTEGER PRIMARY KEY, entry INTEGER NOT NULL, time INTEGER NOT NULL,
    kind TEXT NOT NULL, size INTEGER NOT NULL, mtime INTEGER NOT NULL,
    ${[...ATTRIBUTE_COLUMNS.values()].join(", ")}, synced INTEGER NOT NULL, etag BLOB,
    UNIQUE (entry, time))`,
  // The chunk list of each version and draft.
  parts: `(version INTEGER NOT NULL, offset INTEGER NOT NULL, chunk INTEGER NOT NULL,
    PRIMARY KEY (version, offset)) WITHOUT ROWID`,
  // `crc` is that of the chunk ids so far. A draft of format 1 has none.
  drafts: `(version INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, size INTEGER NOT NULL,
    time INTEGER NOT NULL, crc INTEGER, chunks INTEGER NOT NULL)`,
  // Recent commits, so that one whose answer was lost gets the same answer again.
  commits: `(time INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, previous_head INTEGER)`,
  folders: `(path TEXT PRIMARY KEY, owner TEXT NOT NULL, host TEXT NOT NULL, source TEXT NOT NULL,
    head INTEGER NOT NULL, retired INTEGER NOT NULL DEFAULT 0) WITHOUT ROWID`,
  // With a quota, `stored` is the size of the versions within the prefix that are no repeats, and
  // `overhead` that of all names.
  tokens: `(id TEXT PRIMARY KEY, hash TEXT NOT NULL, name TEXT NOT NULL UNIQUE, role TEXT NOT NULL,
    prefix TEXT NOT NULL, quota INTEGER, time INTEGER NOT NULL, stored INTEGER NOT NULL,
    overhead INTEGER NOT NULL)`,
  // `pin` is the note of a pinned one, and `held_since` the first loss after one that the guard held.
  points: `(folder TEXT NOT NULL, time INTEGER NOT NULL, pin TEXT, held_since INTEGER,
    PRIMARY KEY (folder, time)) WITHOUT ROWID`,
  // Where a restore point is not a state that its folder had.
  point_gaps:
    `(folder TEXT NOT NULL, time INTEGER NOT NULL, path TEXT NOT NULL, reason TEXT NOT NULL,
    PRIMARY KEY (folder, time, path)) WITHOUT ROWID`,
  // At most one row, with the last clock record as JSON.
  clock: `(state TEXT NOT NULL)`,
  alerts: `(id TEXT NOT NULL UNIQUE, stored TEXT NOT NULL)`,
  reported_changes: `(folder TEXT PRIMARY KEY, until INTEGER NOT NULL) WITHOUT ROWID`,
  thinned: `(folder TEXT PRIMARY KEY, until INTEGER NOT NULL) WITHOUT ROWID`,
  gaps: `(since INTEGER PRIMARY KEY, until INTEGER NOT NULL)`,
  // Pruned versions whose parts are still to be deleted.
  pruned_versions: `(version INTEGER PRIMARY KEY)`,
  // Chunks that a version or draft needs and of which no copy is good.
  lost: `(chunk INTEGER PRIMARY KEY)`,
};

/** What follows from the packs, and what else may be lost at no harm. */
const OTHER_TABLES = `
  CREATE TABLE chunks (n INTEGER PRIMARY KEY AUTOINCREMENT, id BLOB NOT NULL UNIQUE, size INTEGER NOT NULL,
    crc INTEGER, size_check INTEGER);
  CREATE TABLE chunk_total (bytes INTEGER NOT NULL);
  INSERT INTO chunk_total VALUES (0);
  CREATE TRIGGER chunk_added AFTER INSERT ON chunks
    BEGIN UPDATE chunk_total SET bytes = bytes + new.size; END;
  CREATE TRIGGER chunk_resized AFTER UPDATE OF size ON chunks
    BEGIN UPDATE chunk_total SET bytes = bytes + new.size - old.size; END;
  CREATE TRIGGER chunk_removed AFTER DELETE ON chunks
    BEGIN UPDATE chunk_total SET bytes = bytes - old.size; END;
  -- "raw_bytes" and "live" are the raw bytes of all its chunks and of those still listed. "checked" is
  -- when it was last read whole, and "needs_rewrite" that something in it was wrong then.
  CREATE TABLE packs (n INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL UNIQUE,
    tier TEXT NOT NULL, size INTEGER NOT NULL, count INTEGER NOT NULL DEFAULT 0,
    raw_bytes INTEGER NOT NULL DEFAULT 0, live INTEGER NOT NULL DEFAULT 0,
    checked INTEGER NOT NULL DEFAULT 0, needs_rewrite INTEGER NOT NULL DEFAULT 0);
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
  CREATE TABLE gc_candidates (chunk INTEGER PRIMARY KEY);
  -- Chunks that a scope has sent and not yet put in a draft or version. "size" is what that
  -- counts against a quota.
  CREATE TABLE uncommitted_chunks (chunk INTEGER NOT NULL, scope TEXT NOT NULL, size INTEGER NOT NULL,
    time INTEGER NOT NULL, PRIMARY KEY (chunk, scope)) WITHOUT ROWID;
  CREATE INDEX uncommitted_by_time ON uncommitted_chunks (time);
  CREATE TABLE uncommitted_totals (scope TEXT PRIMARY KEY, bytes INTEGER NOT NULL,
    chunks INTEGER NOT NULL) WITHOUT ROWID;
  ${UNCOMMITTED_TRIGGERS}
  CREATE TABLE reports (folder TEXT PRIMARY KEY, time INTEGER NOT NULL,
    left_out_count INTEGER NOT NULL, left_out TEXT NOT NULL);
  ${FAILURES}
  CREATE TABLE sessions (hash TEXT PRIMARY KEY, name TEXT NOT NULL, expires INTEGER NOT NULL);
  -- Those of format 1, until they are in the journal.
  CREATE TABLE unrecorded_alerts (kept TEXT NOT NULL);
  CREATE TABLE usage (time INTEGER PRIMARY KEY, hot INTEGER NOT NULL, cold INTEGER NOT NULL);
  CREATE TABLE marks (name TEXT PRIMARY KEY, value);
`;

/**
 * Opens or creates a catalog's file. It is not synced at each change: a power cut may take back its
 * last transactions, and the next start makes them again from packs and journal. The exclusive lock
 * saves two system calls a query, and the shared-memory file that a full disk could not create.
 */
export function openCatalogFile(path: string): Database {
  using cleanup = new DisposableStack();
  const db = cleanup.use(new Database(path));
  db.exec("PRAGMA locking_mode = EXCLUSIVE");
  // Setting this writes even if it is set already, which would stop a start on a full disk.
  if (db.value("PRAGMA page_count") === 0) db.exec("PRAGMA auto_vacuum = INCREMENTAL");
  db.exec(`
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA wal_autocheckpoint = ${LOG_PAGES};
    PRAGMA cache_size = -49152;
    PRAGMA temp_store = MEMORY;
  `);
  prepareSchema(db);
  cleanup.move();
  return db;
}

/** Creates the tables, or brings them up to date. Throws `damaged` for an unknown schema. */
export function prepareSchema(db: Database): void {
  const version = db.value<number>("PRAGMA user_version");
  const setVersion = `PRAGMA user_version = ${SCHEMA_VERSION};`;
  db.transaction(() => {
    if (version === 0 && !db.value("SELECT 1 FROM sqlite_schema")) {
      db.exec(OTHER_TABLES + CREATE_INDEX + setVersion);
      createNameTables(db);
    } else if (version === 1) {
      addAttributeColumns(db);
      db.exec(FROM_1 + setVersion);
      createNameTables(db);
    } else if (version === SCHEMA_VERSION) addAttributeColumns(db);
    else throw new LarderError("damaged", "The catalog has another layout.", "Rebuild it.");
  });
}

function addAttributeColumns(db: Database): void {
  const columns = db.column<string>("SELECT name FROM pragma_table_info('versions')");
  for (const [name, column] of ATTRIBUTE_COLUMNS) {
    if (!columns.includes(name)) db.exec(`ALTER TABLE versions ADD ${column}`);
  }
}

/** SQLite's own check passes a trigger or a column whose text has changed, if that still parses. */
export function hasRightSchema(db: Database): boolean {
  using right = new Database(":memory:");
  prepareSchema(right);
  const found = new Set(describeSchema(db));
  return describeSchema(right).every((line) => found.has(line));
}

/** By column, since a table that was migrated has another text than a new one. */
function describeSchema(db: Database): string[] {
  const sql = `SELECT sql FROM sqlite_schema WHERE type = 'trigger'
    UNION ALL SELECT json_array(t.name, c.name, c.type, c.pk)
    FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table'`;
  return db.column<string>(sql).map((line) => line.replace(/\s+/g, " "));
}

/** Forgets all that came from the journal, so that it can be applied from its start. */
export function resetNames(db: Database): void {
  db.transaction(() => {
    for (const table in NAME_TABLES) db.exec(`DROP TABLE ${table}`);
    db.exec(DROP_INDEX + CREATE_INDEX);
    createNameTables(db);
  });
}

function createNameTables(db: Database): void {
  for (const [table, columns] of Object.entries(NAME_TABLES)) {
    db.exec(`CREATE TABLE IF NOT EXISTS ${table} ${columns}`);
  }
  db.exec("CREATE INDEX IF NOT EXISTS parts_by_chunk ON parts (chunk)");
  db.exec("CREATE INDEX IF NOT EXISTS versions_by_time ON versions (time)");
  db.exec("CREATE INDEX IF NOT EXISTS points_by_time ON points (time)");
  db.exec(`CREATE TRIGGER IF NOT EXISTS stored_changed AFTER UPDATE OF original ON dirs BEGIN
    UPDATE tokens SET stored = stored + new.original - new.repeated - old.original + old.repeated
      WHERE quota IS NOT NULL AND instr(new.path || '/', prefix || '/') = 1; END`);
}
