/** The versions of each entry over time, as pruning and the guard read them. */
import { DAY } from "../../core/limits.ts";
import type { Kind } from "../../core/metadata.ts";
import { nameOf, parentOf, type TreePath } from "../../core/paths.ts";
import { PAGE_ROWS, type Parameters, sqlWithin } from "../../system/sqlite.ts";
import { numbersOf } from "./chunks.ts";
import { lastEntry } from "./name_index.ts";
import { ETAG, PATH, sqlNewest, Table, WITH_PATH } from "./sql.ts";
import type { ChangeCounts } from "../../core/protocol.ts";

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
  /** 1 if its client called it intended, and it brings no content that the path never had. */
  intended: number;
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

  /**
   * For each entry of a folder that changed after one stamp and up to another, its contents from the
   * one that was current at the first.
   */
  *changedContents(folder: TreePath, after: number, upTo: number): Generator<PastContent[]> {
    type Row = { time: number; id: number; entry: number | null };
    // Rows from elsewhere come too, so that a page is never long in coming.
    const changed = `SELECT v.time, v.id,
        iif(${sqlWithin("d.path", 1)} AND v.id = ${
      sqlNewest("v.entry", "?2")
    }, v.entry, NULL) AS entry
      FROM versions v ${WITH_PATH} WHERE (v.time, v.id) > (?3, ?4) AND v.time <= ?2 ORDER BY 1, 2`;
    const contents = `SELECT time, ${ETAG} AS etag,
        CASE WHEN v.intended THEN v.kind != 'file' OR EXISTS (SELECT 1 FROM versions o
          WHERE o.entry = ?1 AND o.time < v.time AND o.etag = v.etag) ELSE 0 END AS intended
      FROM versions v WHERE entry = ?1 AND time <= ?3
      AND time >= coalesce((SELECT max(time) FROM versions WHERE entry = ?1 AND time <= ?2), 0)
      ORDER BY time`;
    const next = (
      last?: Row,
    ): Parameters => [folder, upTo, last?.time ?? after, last?.id ?? Infinity];
    for (const { entry } of this.db.rows(changed, next)) {
      yield entry === null ? [] : this.db.all(contents, entry, after, upTo);
    }
  }

  /** What became of a folder's files after one stamp and up to another, a few at a time. */
  *changeCounts(
    folder: TreePath,
    after: number,
    upTo: number,
  ): Generator<(keyof ChangeCounts | null)[]> {
    type Row = { time: number; id: number; change: keyof ChangeCounts | null };
    const wasFile = `coalesce((SELECT kind IN ('file', 'symlink') FROM versions
      WHERE id = ${sqlNewest("v.entry", "?5")}), 0)`;
    // Rows from elsewhere come too, so that a page is never long in coming.
    const sql = `SELECT v.time, v.id,
        CASE WHEN NOT (${sqlWithin("d.path", 1)} AND v.id = ${sqlNewest("v.entry", "?2")}) THEN NULL
          WHEN v.kind IN ('file', 'symlink') THEN iif(${wasFile}, 'changed', 'added')
          WHEN ${wasFile} THEN 'deleted' END AS change
      FROM versions v ${WITH_PATH} WHERE (v.time, v.id) > (?3, ?4) AND v.time <= ?2 ORDER BY 1, 2`;
    const next = (
      last?: Row,
    ): Parameters => [folder, upTo, last?.time ?? after, last?.id ?? Infinity, after];
    for (const page of this.db.pages(sql, next)) yield page.map(({ change }) => change);
  }

  /** Of any version or restore point. */
  firstStampAfter(stamp: number): number | undefined {
    const first = (table: string): string =>
      `SELECT min(time) AS time FROM ${table} WHERE time > ?1`;
    return this.db.value(
      `SELECT min(time) FROM (${first("versions")} UNION ALL ${first("points")})`,
      stamp,
    );
  }

  lastStampBefore(stamp: number): number | undefined {
    const last = (table: string): string =>
      `SELECT max(time) AS time FROM ${table} WHERE time < ?1`;
    return this.db.value(
      `SELECT max(time) FROM (${last("versions")} UNION ALL ${last("points")})`,
      stamp,
    );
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
