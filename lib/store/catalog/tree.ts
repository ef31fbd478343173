import type { ChunkId, ChunkRef } from "../../core/chunks.ts";
import { LarderError } from "../../core/errors.ts";
import { DRAFT_PIECE_CHUNKS, INLINE_CHUNKS, PAGE_ENTRIES } from "../../core/limits.ts";
import type { Kind } from "../../core/metadata.ts";
import { isWithin, joinPath, nameOf, parentOf, ROOT, type TreePath } from "../../core/paths.ts";
import type { EntriesPage, Entry, VersionsPage } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import type { Database } from "../../system/sqlite.ts";
import { Moment } from "./moments.ts";

export interface ListQuery {
  path: TreePath;
  at?: number;
  recursive?: boolean;
  deleted?: boolean;
  chunks?: boolean;
  after?: TreePath;
  limit?: number;
}

interface Row {
  dir: TreePath;
  name: string;
  /** Null, like the rest, for an entry that did not exist yet. */
  id: number | null;
  time: number;
  kind: Kind;
  size: number;
  mtime: number;
  mode: number | null;
  uid: number | null;
  gid: number | null;
  target: string | null;
  link: string | null;
  unstable: number;
  synced: number;
  etag: string;
  hot: number;
  damaged: number | null;
}

/** A page looks at no more than this many pages' worth of entries, however many are deleted. */
const MAX_ROUNDS = 20;
/** No text sorts after a blob. */
const AFTER_ALL_TEXT = Uint8Array.of(0);

const COLUMNS = `d.path AS dir, e.name, v.id, v.time, v.kind, v.size, v.mtime, v.mode, v.uid, v.gid,
  v.target, v.link, v.unstable, v.synced, lower(hex(v.etag)) AS etag,
  EXISTS (SELECT 1 FROM parts p CROSS JOIN hot h ON h.chunk = p.chunk WHERE p.version = v.id) AS hot,
  CASE WHEN EXISTS (SELECT 1 FROM lost) THEN EXISTS
    (SELECT 1 FROM parts p CROSS JOIN lost l ON l.chunk = p.chunk WHERE p.version = v.id) END AS damaged`;
/** Each entry with its version at the moment `?1`. */
const AT = `SELECT ${COLUMNS} FROM dirs d CROSS JOIN entries e ON e.dir = d.id
  LEFT JOIN versions v ON v.id =
    (SELECT id FROM versions WHERE entry = e.id AND time <= ?1 ORDER BY time DESC LIMIT 1)`;
const ONE = `${AT} WHERE d.path = ?2 AND e.name = ?3`;
const REST_OF_DIRECTORY = `${AT} WHERE d.path = ?2 AND e.name > ?3 ORDER BY e.name LIMIT ?4`;
const LATER_DIRECTORIES =
  `${AT} WHERE d.path > ?2 AND d.path < ?3 ORDER BY d.path, e.name LIMIT ?4`;
const VERSIONS = `SELECT ${COLUMNS} FROM versions v JOIN entries e ON e.id = v.entry
  JOIN dirs d ON d.id = e.dir`;

/** The tree at any moment. */
export class Tree {
  /** `isCold` judges a version without a hot chunk, by its time and whether it has any chunks. */
  constructor(
    private readonly db: Database,
    private readonly isCold: (time: number, hasBytes: boolean) => boolean,
  ) {}

  /** What is at a path, unless that is nothing or deleted. */
  entry(path: TreePath, at = Infinity): Entry | undefined {
    const entry = this.#latest(path, new Moment(this.db, at).of(path));
    return entry?.kind === "deleted" ? undefined : entry;
  }

  /** What to tell someone who asks for a moment that has been pruned. */
  notice(path: TreePath, at = Infinity): string | undefined {
    return new Moment(this.db, at).notice(path);
  }

  version(id: number): Entry | undefined {
    const row = this.db.get<Row>(`${VERSIONS} WHERE v.id = ?`, id);
    return row && this.#toEntry(row);
  }

  list(query: ListQuery): EntriesPage {
    const { path, deleted, limit = PAGE_ENTRIES } = query;
    // Every later commit has a later time, so this moment's tree never changes.
    const last = this.db.value<number>("SELECT time FROM ledger")!;
    const moment = new Moment(this.db, Math.min(query.at ?? Infinity, last));
    const at = moment.of(path);
    const notice = query.at === undefined ? undefined : moment.notice(path);
    const self = deleted ? this.#latest(path, at) : this.entry(path, at);
    if (!self && path !== ROOT) throw notFound(path, query.at, notice);
    const page: EntriesPage = { at: isoTime(at), notice, self, entries: [] };
    let after = query.after;
    for (let round = 0; round < MAX_ROUNDS && page.entries.length < limit; round++) {
      const rows = this.#rowsAfter(query, at, after, limit + 1);
      let taken = 0;
      for (; taken < rows.length && page.entries.length < limit; taken++) {
        const { dir, name } = rows[taken];
        after = joinPath(dir, name);
        const own = moment.of(after);
        const row = own === at ? rows[taken] : this.db.get<Row>(ONE, own, dir, name)!;
        if (row.id === null || (row.kind === "deleted" && !deleted)) continue;
        page.entries.push(this.#toEntry(row));
      }
      page.next = taken === rows.length && rows.length <= limit ? undefined : after;
      if (page.next === undefined) break;
    }
    if (query.chunks) { for (const entry of [self, ...page.entries]) this.#inlineChunks(entry); }
    return page;
  }

  /** What to tell someone who asks for a moment that pruning has thinned out. */
  noticeAt(path: TreePath, at: number): string | undefined {
    return new Moment(this.db, at).notice(path);
  }

  versions(path: TreePath, before = Infinity): VersionsPage {
    const rows = this.db.all<Row>(
      `${VERSIONS} WHERE d.path = ? AND e.name = ? AND v.time < ? ORDER BY v.time DESC LIMIT ?`,
      parentOf(path),
      nameOf(path),
      before,
      PAGE_ENTRIES,
    );
    if (rows.length === 0 && before === Infinity) throw notFound(path);
    const versions = rows.map((row) => this.#toEntry(row));
    return { versions, next: versions[PAGE_ENTRIES - 1]?.backedUpAt };
  }

  /** A piece of the chunk list of a version or draft, from the chunk that starts at an offset. */
  parts(version: number, offset: number, limit = DRAFT_PIECE_CHUNKS): ChunkRef[] {
    return this.db.all<{ id: ChunkId; size: number }>(
      `SELECT lower(hex(c.id)) AS id, c.size FROM parts p JOIN chunks c ON c.n = p.chunk
        WHERE p.version = ? AND p.offset >= ? ORDER BY p.offset LIMIT ?`,
      version,
      offset,
      limit,
    ).map(({ id, size }) => [id, size]);
  }

  #latest(path: TreePath, at: number): Entry | undefined {
    const row = this.db.get<Row>(ONE, at, parentOf(path), nameOf(path));
    return row && row.id !== null ? this.#toEntry(row) : undefined;
  }

  #rowsAfter(query: ListQuery, at: number, after: TreePath | undefined, limit: number): Row[] {
    const { path, recursive } = query;
    const directory = after === undefined ? path : parentOf(after);
    // A cursor from elsewhere must not open a view outside the path.
    if (recursive ? !isWithin(directory, path) : directory !== path) return [];
    const rows = this.db.all<Row>(REST_OF_DIRECTORY, at, directory, nameOf(after ?? ""), limit);
    if (!recursive || rows.length === limit) return rows;
    const from = directory === path && path !== ROOT ? `${path}/` : directory;
    const to = path === ROOT ? AFTER_ALL_TEXT : `${path}0`;
    return rows.concat(this.db.all<Row>(LATER_DIRECTORIES, at, from, to, limit - rows.length));
  }

  #inlineChunks(entry: Entry | undefined): void {
    if (entry?.kind !== "file") return;
    const chunks = this.parts(entry.version, 0, INLINE_CHUNKS + 1);
    if (chunks.length <= INLINE_CHUNKS) entry.chunks = chunks;
  }

  #toEntry(row: Row): Entry {
    return {
      path: joinPath(row.dir, row.name),
      kind: row.kind,
      size: row.size,
      mtime: isoTime(row.mtime),
      backedUpAt: isoTime(row.time),
      tier: !row.hot && this.isCold(row.time, row.size > 0) ? "cold" : "hot",
      etag: row.etag || null,
      version: row.id!,
      synced: row.synced === 1,
      mode: row.mode ?? undefined,
      uid: row.uid ?? undefined,
      gid: row.gid ?? undefined,
      target: row.target ?? undefined,
      link: row.link ?? undefined,
      unstable: row.unstable === 1 || undefined,
      damaged: row.damaged === 1 || undefined,
    };
  }
}

function notFound(path: TreePath, at?: number, notice?: string): LarderError {
  const when = at === undefined ? "is nothing" : `was nothing on ${isoTime(at)}`;
  return new LarderError(
    "not-found",
    `There ${when} at ${quoted(path)} in the backup.`,
    notice ?? "List the directory above it to see what is there, deleted files included.",
  );
}
