/** The versions of each entry over time, as pruning and the guard read them. */
import { DAY, HOUR } from "../../core/limits.ts";
import type { Kind } from "../../core/metadata.ts";
import { nameOf, parentOf, type TreePath } from "../../core/paths.ts";
import { PAGE_ROWS, sqlWithin } from "../../system/sqlite.ts";
import { numbersOf } from "./chunks.ts";
import { lastEntry, type NamedEntry } from "./name_index.ts";
import { ETAG, PATH, sqlNewest, Table } from "./sql.ts";

/** A longer stretch without any record may be a clock that jumped, so it counts as one day. */
export const MAX_QUIET_MS = 30 * DAY;

export interface PastVersion {
  id: number;
  time: number;
  kind: Kind;
  size: number;
}

/** The ETag is null unless it is a file. */
export interface PastContent {
  time: number;
  etag: string | null;
}

export class History extends Table {
  /** The stretches without any record, oldest first. */
  gaps(): [from: number, to: number][] {
    return this.db.all<{ since: number; until: number }>("SELECT * FROM gaps ORDER BY since")
      .map(({ since, until }) => [since, until]);
  }

  /** In pages: the entries with something to lose, which is a past, or nothing but a deletion. */
  *prunableEntries(): Generator<{ id: number; path: TreePath }[]> {
    const sql = `SELECT e.id, ${PATH} AS path FROM entries e JOIN dirs d ON d.id = e.dir
      WHERE e.id > ? AND e.id <= ? AND EXISTS (SELECT 1 FROM versions v
        WHERE v.entry = e.id AND (v.kind = 'deleted' OR v.id != ${sqlNewest("e.id")}))`;
    for (let after = 0, last = lastEntry(this.db); after < last; after += PAGE_ROWS) {
      yield this.db.all(sql, after, after + PAGE_ROWS);
    }
  }

  /** The entries at and below a path, the deepest first. */
  *entriesWithin(path: TreePath): Generator<number> {
    const dirs = `SELECT id FROM dirs WHERE ${sqlWithin("path", 1)} ORDER BY path DESC`;
    for (const dir of this.db.column<number>(dirs, path)) {
      yield* this.db.column<number>("SELECT id FROM entries WHERE dir = ?", dir);
    }
    const own = "SELECT id FROM entries WHERE dir = (SELECT id FROM dirs WHERE path = ?)";
    yield* this.db.column<number>(`${own} AND name = ?`, parentOf(path), nameOf(path));
  }

  /** Each version of an entry, oldest first, and when the next one replaced it. */
  *versionsOf(entry: number): Generator<[PastVersion, until: number]> {
    const sql = "SELECT id, time, kind, size FROM versions WHERE entry = ? AND time > ? ORDER BY 2";
    let previous: PastVersion | undefined;
    for (const version of this.db.rows<PastVersion>(sql, (last) => [entry, last?.time ?? -1])) {
      if (previous) yield [previous, version.time];
      previous = version;
    }
    if (previous) yield [previous, Infinity];
  }

  /** For each entry in a folder, its contents from the one that was current at `since`. */
  *contentsSince(folder: TreePath, since: number): Generator<PastContent[]> {
    const dirs = `SELECT id, path AS name FROM dirs WHERE path >= ?2 AND path != ?3
      AND ${sqlWithin("+path", 1)} AND path < ?1 || '0' ORDER BY path`;
    const entries = "SELECT id, name FROM entries WHERE dir = ? AND name > ? ORDER BY name";
    const contents = `SELECT time, ${ETAG} AS etag FROM versions v WHERE entry = ?1 AND time >=
      coalesce((SELECT max(time) FROM versions WHERE entry = ?1 AND time <= ?2), 0) ORDER BY time`;
    const after = (last?: NamedEntry): string[] => [folder, last?.name ?? folder, last?.name ?? ""];
    for (const dir of this.db.rows(dirs, after, 1)) {
      for (const entry of this.db.rows<NamedEntry>(entries, (last) => [dir.id, last?.name ?? ""])) {
        yield this.db.all(contents, entry.id, since);
      }
    }
  }

  /** The numbers of a version's chunks, in pages. */
  chunksOf(version: number): Iterable<number[]> {
    type Row = { offset: number; n: number };
    const sql = "SELECT offset, chunk AS n FROM parts WHERE version = ? AND offset > ? ORDER BY 1";
    return this.db.pages<Row>(sql, (last) => [version, last?.offset ?? -1]).map(numbersOf);
  }

  /** What chunks take on disk that have no more uses than are given. A block's share is by size. */
  bytesFreedBy(uses: [chunk: number, count: number][]): number {
    const sql = `SELECT total(c.size * (EXISTS (SELECT 1 FROM hot WHERE chunk = c.n) +
        (SELECT total(1.0 * b.stored / b.size) FROM cold k JOIN blocks b ON b.n = k.block
          WHERE k.chunk = c.n))) FROM chunks c
      WHERE n = ?1 AND NOT EXISTS (SELECT 1 FROM parts WHERE chunk = ?1 LIMIT 1 OFFSET ?2)`;
    return uses.reduce((sum, use) => sum + this.db.value<number>(sql, ...use)!, 0);
  }
}

/** The guard's hour, and as long again for it to come to a verdict. */
const KEPT_MS = 2 * HOUR;

/** How much each recent commit changed in a folder: enough to rule out a mass change cheaply. */
export class Turnover extends Table {
  /** `replaced` counts files with a new version of any kind, `gained` those added less those deleted. */
  add(folder: TreePath, time: number, counts: { replaced: number; gained: number }): void {
    // What follows the last restore point before then stays: it gives the folder's size at that point.
    const forget = `DELETE FROM turnover WHERE folder = ?1
      AND time < (SELECT max(time) FROM points WHERE folder = ?1 AND time < ?2)`;
    this.db.run(forget, folder, time - KEPT_MS);
    const add = `INSERT INTO turnover (folder, time, replaced, gained) VALUES (?1, ?2, ?3, ?4)
      ON CONFLICT DO UPDATE SET replaced = replaced + ?3, gained = gained + ?4`;
    this.db.run(add, folder, time, counts.replaced, counts.gained);
  }

  lastReplacement(folder: TreePath): number | undefined {
    const sql = "SELECT max(time) FROM turnover WHERE folder = ? AND replaced";
    return this.db.value(sql, folder);
  }

  /** From a moment on: how many files were replaced, and when the first was. */
  replacedFrom(folder: TreePath, from: number): { count: number; first: number } {
    const sql = `SELECT total(replaced) AS count, min(time) AS first FROM turnover
      WHERE folder = ? AND time >= ? AND replaced`;
    return this.db.get(sql, folder, from)!;
  }

  /** The fewest and the most files that a folder has held after a moment. It has `files` now. */
  fileCounts(folder: TreePath, after: number, files: number): { fewest: number; most: number } {
    const sql = `SELECT ?3 - max(0, coalesce(max(later), 0)) AS fewest,
        ?3 - min(0, coalesce(min(later), 0)) AS most
      FROM (SELECT sum(gained) OVER (ORDER BY time DESC) AS later
        FROM turnover WHERE folder = ?1 AND time > ?2)`;
    return this.db.get(sql, folder, after, files)!;
  }

  /** Changes up to this moment belong to a mass change that has been reported. */
  reportedUntil(folder: TreePath): number {
    return this.db.value<number>("SELECT until FROM reported_changes WHERE folder = ?", folder) ??
      0;
  }

  setReportedUntil(folder: TreePath, until: number): void {
    const sql = "INSERT OR REPLACE INTO reported_changes (folder, until) VALUES (?, ?)";
    this.tryWrite(() => this.db.run(sql, folder, until));
  }
}
