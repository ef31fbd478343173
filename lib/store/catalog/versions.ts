/** Puts the versions of one commit into the tree, and keeps the counts of its directories. */
import { etagOf } from "../../core/etag.ts";
import type { Kind } from "../../core/metadata.ts";
import { isWithin, nameOf, parentOf, type TreePath } from "../../core/paths.ts";
import type { Database, Parameters } from "../../system/sqlite.ts";
import type { VersionRecord } from "../formats/journal_records.ts";
import { lastEntry } from "./search_index.ts";

const ADD_VERSION = "INSERT INTO versions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, unhex(?))";
const NEWEST = `SELECT entry, kind, size FROM versions
  WHERE entry = (SELECT id FROM entries WHERE dir = ? AND name = ?) ORDER BY time DESC LIMIT 1`;
const ADD_COUNTS = `UPDATE dirs SET live = live + ?, files = files + ?, bytes = bytes + ?,
  original = original + ? WHERE id = ?`;

/** A directory's id, and what one commit adds to its counts. */
interface Tally {
  id: number;
  /** It had no entries before this commit. */
  isNew: boolean;
  live: number;
  files: number;
  bytes: number;
  original: number;
  /** Files that got a new version. */
  replaced: number;
}

/** No path may come twice. `folder` is the synced folder that the commit comes from, if any. */
export function addVersions(
  db: Database,
  versions: VersionRecord[],
  time: number,
  folder: TreePath | undefined,
): Map<TreePath, Tally> {
  const tallies = new Map<TreePath, Tally>();
  const newEntries: Parameters[] = [];
  const last = lastEntry(db);
  const rows = versions.map((version): Parameters => {
    const { id, path, kind, size = 0, mtime, mode, uid, gid, target, link, chunks = [] } = version;
    const [directory, name] = [parentOf(path), nameOf(path)];
    let tally = tallies.get(directory);
    if (!tally) tallies.set(directory, tally = tallyFor(db, directory));
    let entry = replaceNewest(db, tally, name);
    if (entry === undefined) {
      newEntries.push([entry = last + 1 + newEntries.length, tally.id, name]);
    }
    count(tally, kind, size, +1);
    tally.original += size;
    if (version.etag !== undefined) db.run("DELETE FROM drafts WHERE version = ?", id);
    const etag = kind === "file" ? version.etag ?? etagOf(chunks.map(([id]) => id)) : undefined;
    const unstable = version.unstable ? 1 : 0;
    const synced = folder !== undefined && isWithin(path, folder) ? 1 : 0;
    return [
      id,
      entry,
      time,
      kind,
      size,
      mtime,
      mode,
      uid,
      gid,
      target,
      link,
      unstable,
      synced,
      etag,
    ];
  });
  db.insertAll("INSERT INTO entries VALUES (?, ?, ?)", newEntries);
  db.insertAll(ADD_VERSION, rows);
  for (const { id, live, files, bytes, original } of tallies.values()) {
    db.run(ADD_COUNTS, live, files, bytes, original, id);
  }
  return tallies;
}

function tallyFor(db: Database, directory: TreePath): Tally {
  const known = db.value<number>("SELECT id FROM dirs WHERE path = ?", directory);
  const id = known ?? db.insert("INSERT INTO dirs (path) VALUES (?)", directory);
  return { id, isNew: known === undefined, live: 0, files: 0, bytes: 0, original: 0, replaced: 0 };
}

/** Takes an entry's newest version out of the counts, and gives the entry's id if there is one. */
function replaceNewest(db: Database, tally: Tally, name: string): number | undefined {
  if (tally.isNew) return undefined;
  const newest = db.get<{ entry: number; kind: Kind; size: number }>(NEWEST, tally.id, name);
  if (!newest) return undefined;
  count(tally, newest.kind, newest.size, -1);
  if (newest.kind === "file") tally.replaced++;
  return newest.entry;
}

function count(tally: Tally, kind: Kind, size: number, sign: number): void {
  if (kind !== "deleted") tally.live += sign;
  if (kind === "file") tally.files += sign;
  tally.bytes += sign * size;
}
