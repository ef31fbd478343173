/** Puts versions into the tree and takes them out, and keeps the counts of their directories. */
import { etagOf } from "../../core/etag.ts";
import { ATTRIBUTE_NAMES, ATTRIBUTES, type Kind } from "../../core/metadata.ts";
import { isWithin, nameOf, parentOf, type TreePath } from "../../core/paths.ts";
import type { Database, Parameters } from "../../system/sqlite.ts";
import type { JournalRecord } from "../formats/journal_records.ts";
import { lastEntry, type NamedEntry } from "./name_index.ts";
import { ETAG, METADATA_COLUMNS, sqlNewest, sqlRepeatedBytes } from "./sql.ts";

const COLUMNS = ["id", "entry", "time", "size", "synced", ...METADATA_COLUMNS];
const ADD_VERSION = `INSERT INTO versions (etag, ${COLUMNS})
  VALUES (unhex(?), ${COLUMNS.map(() => "?")})`;
const FLAGS = new Set<string>(ATTRIBUTE_NAMES.filter((name) => ATTRIBUTES[name].type === "flag"));

const NEWEST = `SELECT v.entry, v.kind, v.size, ${ETAG} AS etag FROM entries e
  CROSS JOIN versions v ON v.id = ${sqlNewest("e.id")} WHERE e.dir = ? AND e.name = ?`;
/** Of the entry `?1`: its first versions from the time `?2` on, `?3` of them. */
const REPEATED = `SELECT ${
  sqlRepeatedBytes(
    "(SELECT * FROM versions WHERE entry = ?1 AND time >= ?2 ORDER BY time LIMIT +?3) v WHERE true",
  )
}`;
const TO_REMOVE = `SELECT v.entry, v.time, v.kind, v.size, e.dir, e.name,
  v.id = ${sqlNewest("e.id")} AS isNewest
  FROM versions v JOIN entries e ON e.id = v.entry WHERE v.id = ?`;

type Counted = { entry: number; kind: Kind; size: number; etag?: string | null };
type Located = Counted & { time: number; dir: number; name: string; isNewest: number };

/** What one record adds to the counts of a directory. */
class CountChanges {
  live = 0;
  files = 0;
  bytes = 0;
  original = 0;
  repeated = 0;

  /** `isNew` if the directory had no entries before. */
  constructor(readonly dir: number, readonly isNew = false) {}

  /** A version has become its entry's newest, or with the sign -1 has stopped being that. */
  countNewest({ kind, size }: Omit<Counted, "entry">, sign: number): void {
    if (kind !== "deleted") this.live += sign;
    if (kind === "file") this.files += sign;
    this.bytes += sign * size;
  }

  save(db: Database): void {
    const sql = `UPDATE dirs SET live = live + ?, files = files + ?, bytes = bytes + ?,
      original = original + ?, repeated = repeated + ? WHERE id = ?`;
    db.run(sql, this.live, this.files, this.bytes, this.original, this.repeated, this.dir);
  }
}

/** No path may come twice. */
export function addVersions(
  db: Database,
  { versions, time, folder }: JournalRecord<"commit">,
): void {
  const changes = new Map<TreePath, CountChanges>();
  const newEntries: Parameters[] = [];
  const last = lastEntry(db);
  const rows = versions.map((version): Parameters => {
    const { id, path, kind, size = 0, chunks = [] } = version;
    const [directory, name] = [parentOf(path), nameOf(path)];
    let counts = changes.get(directory);
    if (!counts) changes.set(directory, counts = changesFor(db, directory));
    const replaced = counts.isNew ? undefined : db.get<Counted>(NEWEST, counts.dir, name);
    const entry = replaced?.entry ?? last + 1 + newEntries.length;
    if (replaced) counts.countNewest(replaced, -1);
    else newEntries.push([entry, counts.dir, name]);
    counts.countNewest({ kind, size }, +1);
    counts.original += size;

    if (version.etag !== undefined) db.run("DELETE FROM drafts WHERE version = ?", id);
    const etag = kind === "file" ? version.etag ?? etagOf(chunks.map(([id]) => id)) : undefined;
    if (etag !== undefined && etag === replaced?.etag) counts.repeated += size;
    const isSynced = folder !== undefined && isWithin(path, folder);
    const row: Parameters = [etag, id, entry, time, size, Number(isSynced)];
    for (const column of METADATA_COLUMNS) {
      row.push(FLAGS.has(column) ? Number(Boolean(version[column])) : version[column] as string);
    }
    return row;
  });
  db.insertAll("INSERT INTO entries (id, dir, name) VALUES (?, ?, ?)", newEntries);
  db.insertAll(ADD_VERSION, rows);
  for (const counts of changes.values()) counts.save(db);
}

function changesFor(db: Database, directory: TreePath): CountChanges {
  const known = db.value<number>("SELECT id FROM dirs WHERE path = ?", directory);
  if (known !== undefined) return new CountChanges(known);
  return new CountChanges(db.insert("INSERT INTO dirs (path) VALUES (?)", directory), true);
}

/** Gives the entries that went with their last version. */
export function removeVersions(db: Database, ids: number[]): NamedEntry[] {
  return ids.flatMap((id) => {
    const version = db.get<Located>(TO_REMOVE, id);
    if (!version) return [];
    const { entry, time, dir, name, size, isNewest } = version;
    const counts = new CountChanges(dir);
    // The version after it may now be the first with its content, or no longer be.
    counts.repeated -= db.value<number>(REPEATED, entry, time, 2)!;
    db.run("DELETE FROM versions WHERE id = ?", id);
    // Its chunk list stays until no download reads it.
    if (size > 0) db.run("INSERT INTO pruned_versions (version) VALUES (?)", id);
    const earlier = isNewest ? db.get<Counted>(NEWEST, dir, name) : undefined;
    if (!isNewest) counts.repeated += db.value<number>(REPEATED, entry, time, 1)!;
    counts.original -= size;
    if (isNewest) counts.countNewest(version, -1);
    if (earlier) counts.countNewest(earlier, +1);
    counts.save(db);
    if (!isNewest || earlier) return [];
    db.run("DELETE FROM entries WHERE id = ?", entry);
    const ifEmpty = "NOT EXISTS (SELECT 1 FROM entries WHERE dir = ?1)";
    db.run(`DELETE FROM dirs WHERE id = ?1 AND ${ifEmpty}`, dir);
    return { id: entry, name };
  });
}
