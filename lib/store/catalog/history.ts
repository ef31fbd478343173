/** The versions of each entry over time, as pruning and the guard read them. Nothing here writes. */

import { DAY } from "../../core/limits.ts";
import type { Kind } from "../../core/metadata.ts";
import { nameOf, parentOf, type TreePath } from "../../core/paths.ts";
import { Database, sqlWithin } from "../../system/sqlite.ts";
import { lastEntry, type NamedEntry } from "./name_index.ts";
import { ETAG, inPages, PAGE_ROWS, PATH, sqlNewest } from "./sql.ts";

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

export class History {
  constructor(private readonly db: Database) {}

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
    const own =
      "SELECT e.id FROM entries e JOIN dirs d ON d.id = e.dir WHERE d.path = ? AND name = ?";
    yield* this.db.column<number>(own, parentOf(path), nameOf(path));
  }

  /** Each version of an entry, oldest first, and when the next one replaced it. */
  *versionsOf(entry: number): Generator<[PastVersion, until: number]> {
    const sql = `SELECT id, time, kind, size FROM versions WHERE entry = ? AND time > ?
      ORDER BY time LIMIT ?`;
    let previous: PastVersion | undefined;
    for (
      const page of inPages<PastVersion>((last) =>
        this.db.all(sql, entry, last?.time ?? -1, PAGE_ROWS)
      )
    ) {
      for (const version of page) {
        if (previous) yield [previous, version.time];
        previous = version;
      }
    }
    if (previous) yield [previous, Infinity];
  }

  /** For each entry in a folder, its contents from the one that was current at `since`. */
  *contentsSince(folder: TreePath, since: number): Generator<PastContent[]> {
    const nextDir = `SELECT id, path FROM dirs WHERE path >= ?2 AND path != ?3
      AND ${sqlWithin("+path", 1)} AND path < ?1 || '0' ORDER BY path LIMIT 1`;
    const entries = "SELECT id, name FROM entries WHERE dir = ? AND name > ? ORDER BY name LIMIT ?";
    const contents =
      `SELECT time, ${ETAG} AS etag FROM versions v WHERE entry = ?1 AND time >= coalesce(
      (SELECT max(time) FROM versions WHERE entry = ?1 AND time <= ?2), 0) ORDER BY time`;
    const dirAfter = (last?: { id: number; path: string }): NonNullable<typeof last>[] =>
      this.db.all(nextDir, folder, last?.path ?? folder, last?.path ?? "");
    for (const [dir] of inPages(dirAfter, 1)) {
      for (
        const page of inPages<NamedEntry>((last) =>
          this.db.all(entries, dir.id, last?.name ?? "", PAGE_ROWS)
        )
      ) {
        for (const { id } of page) yield this.db.all(contents, id, since);
      }
    }
  }

  /** The numbers of a version's chunks, in pages. */
  *chunksOf(version: number): Generator<number[]> {
    type Row = { offset: number; chunk: number };
    const sql =
      "SELECT offset, chunk FROM parts WHERE version = ? AND offset > ? ORDER BY 1 LIMIT ?";
    for (
      const page of inPages<Row>((last) => this.db.all(sql, version, last?.offset ?? -1, PAGE_ROWS))
    ) {
      yield page.map(({ chunk }) => chunk);
    }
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

/** Counts keys in a temporary file, since there may be millions. */
export class DiskCounter<Key extends string | number> implements Disposable {
  readonly #db = new Database("");

  constructor() {
    this.#db.exec("CREATE TABLE counts (key PRIMARY KEY, count INTEGER) WITHOUT ROWID; BEGIN");
  }

  add(keys: Key[]): void {
    const sql =
      "INSERT INTO counts (key, count) VALUES (?, 1) ON CONFLICT DO UPDATE SET count = count + 1";
    for (const key of keys) this.#db.run(sql, key);
  }

  has(key: Key): boolean {
    return this.#db.get("SELECT 1 FROM counts WHERE key = ?", key) !== undefined;
  }

  *pages(): Generator<[key: Key, count: number][]> {
    type Row = { key: Key; count: number };
    const sql = "SELECT key, count FROM counts WHERE key > ? ORDER BY key LIMIT ?";
    for (const page of inPages<Row>((last) => this.#db.all(sql, last?.key ?? -1, PAGE_ROWS))) {
      yield page.map(({ key, count }) => [key, count]);
    }
  }

  [Symbol.dispose](): void {
    this.#db[Symbol.dispose]();
  }
}
