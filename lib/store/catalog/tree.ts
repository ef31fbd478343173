import type { ChunkId, ChunkRef } from "../../core/chunks.ts";
import { LarderError } from "../../core/errors.ts";
import { EtagBuilder } from "../../core/etag.ts";
import {
  DRAFT_PIECE_CHUNKS,
  INLINE_CHUNKS,
  MAX_NAMED_PATHS,
  MESSAGE_ATTRIBUTE_BYTES,
  PAGE_ENTRIES,
  SECOND,
} from "../../core/limits.ts";
import { attributeBytes, type Metadata, pickMetadata } from "../../core/metadata.ts";
import { isWithin, nameOf, parentOf, ROOT, type TreePath } from "../../core/paths.ts";
import type { EntriesPage, Entry, Found, Verification, VersionsPage } from "../../core/protocol.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { isoTime } from "../../core/times.ts";
import { sqlWithin } from "../../system/sqlite.ts";
import { PathNotFound } from "./absences.ts";
import { CHUNK, type StoredChunk } from "./chunks.ts";
import { foundCorrupt } from "./integrity.ts";
import { Moment } from "./moments.ts";
import {
  ETAG,
  HAS_HOT_CHUNK,
  METADATA,
  PATH,
  sqlHasCopy,
  sqlList,
  sqlNewest,
  Table,
  WITH_PATH,
} from "./sql.ts";

export interface ListQuery {
  path: TreePath;
  at?: number;
  recursive?: boolean;
  deleted?: boolean;
  /** Gives each deletion the version that it ended. */
  previous?: boolean;
  chunks?: boolean;
  after?: TreePath;
  /** That of the page before. */
  view?: string;
  limit?: number;
}

/** What a commit must know of the newest version of a path. */
export interface CurrentVersion extends Metadata {
  etag?: string;
  isSynced: boolean;
}

interface Row extends Pick<Metadata, "kind" | "mtime"> {
  path: TreePath;
  /** Null, like the rest, for an entry that did not exist yet. */
  id: number | null;
  time: number;
  size: number;
  synced: number;
  etag: string | null;
  hot: number;
  damaged: number | null;
}

/** A page looks at no more than this many pages' worth of entries, however many are deleted. */
const MAX_ROUNDS = 20;
/** No text sorts after a blob. */
const AFTER_ALL_TEXT = Uint8Array.of(0);

/** Files that one pass is asked to heal. The pass after it gets the next ones. */
const MAX_HEALED_FILES = 100_000;

const LOST_PARTS =
  "SELECT 1 FROM parts p CROSS JOIN lost l ON l.chunk = p.chunk WHERE p.version = v.id";
const IS_MISSING = `SELECT 1 FROM versions v WHERE id = ?
  AND EXISTS (${LOST_PARTS} AND NOT ${sqlHasCopy("p.chunk")})`;
/** The newest whole content of the same entry before the version `?`. */
const LAST_WHOLE = `SELECT v.id FROM versions own CROSS JOIN versions v ON v.entry = own.entry
  WHERE own.id = ? AND v.time < own.time AND v.kind = 'file' AND NOT EXISTS (${LOST_PARTS})
  ORDER BY v.time DESC LIMIT 1`;

/** The last version of the same entry before the version `?` that is no deletion. */
const PREVIOUS = `SELECT v.id FROM versions own CROSS JOIN versions v ON v.entry = own.entry
  WHERE own.id = ? AND v.time < own.time AND v.kind != 'deleted' ORDER BY v.time DESC LIMIT 1`;

const NEXT_STAMP =
  `SELECT min(v.time) FROM versions own CROSS JOIN versions v ON v.entry = own.entry
  WHERE own.id = ? AND v.time > own.time`;

const COLUMNS = `${PATH} AS path, v.id, v.time, v.size, v.synced, ${METADATA}, ${ETAG} AS etag,
  ${HAS_HOT_CHUNK} AS hot,
  CASE WHEN EXISTS (SELECT 1 FROM lost) THEN EXISTS (${LOST_PARTS}) END AS damaged`;
/** Each entry with its version at the moment `?1`. */
const AT = `SELECT ${COLUMNS} FROM dirs d CROSS JOIN entries e ON e.dir = d.id
  LEFT JOIN versions v ON v.id = ${sqlNewest("e.id", "?1")}`;
const ONE = `${AT} WHERE d.path = ?2 AND e.name = ?3`;
const REST_OF_DIRECTORY = `${AT} WHERE d.path = ?2 AND e.name > ?3 ORDER BY e.name LIMIT ?4`;
const LATER_DIRECTORIES =
  `${AT} WHERE d.path > ?2 AND d.path < ?3 ORDER BY d.path, e.name LIMIT ?4`;
const VERSIONS = `SELECT ${COLUMNS} FROM versions v JOIN entries e ON e.id = v.entry
  JOIN dirs d ON d.id = e.dir`;
/** The versions within `?1` that need a chunk of which no good copy is left. */
const DAMAGED = `SELECT DISTINCT v.id, v.time, d.path AS dir, e.name, ${PATH} AS path,
    v.id = ${sqlNewest("e.id")} AS current
  FROM lost l CROSS JOIN parts p ON p.chunk = l.chunk CROSS JOIN versions v ON v.id = p.version
  ${WITH_PATH} WHERE ${sqlWithin("d.path", 1)}`;

/** The tree at any moment. */
export class Tree extends Table {
  /** Judges a version without a hot chunk. It depends on settings, so a start supplies it. */
  isCold = (_stamp: number, _hasBytes: boolean): boolean => false;

  /** What is at a path, unless that is nothing or deleted. */
  entry(path: TreePath, at = Infinity): Entry | undefined {
    const entry = this.#latest(path, new Moment(this.db, at).of(path));
    return entry?.kind === "deleted" ? undefined : entry;
  }

  /** What to tell someone who asks for a moment that has been pruned. */
  notice(path: TreePath, at = Infinity): string | undefined {
    return new Moment(this.db, at).notice(path);
  }

  /**
   * In pruned history a moment stands for the restore point before it. But a file's own time, as a
   * listing prints it, must select that version, so it stands for the point that has the version.
   */
  momentFor(path: TreePath, at: number | undefined): number | undefined {
    if (at === undefined) return undefined;
    const moment = new Moment(this.db, at);
    const own = moment.of(path) < moment.asked ? this.#latest(path, moment.asked) : undefined;
    if (!own || own.kind === "directory") return at;
    const time = Date.parse(own.backedUpAt);
    if (at !== time && at !== time - time % SECOND + SECOND - 1) return at;
    const next = moment.nextKept(path);
    const there = this.#latest(path, new Moment(this.db, next).of(path));
    return there?.version === own.version ? next : at;
  }

  version(id: number): Entry | undefined {
    const row = this.db.get<Row>(`${VERSIONS} WHERE v.id = ?`, id);
    return row && this.#toEntry(row);
  }

  /** An entry's newest version, and for a deleted file its last content. */
  describe(entry: number): Found {
    const newest = this.version(this.db.value<number>(`SELECT ${sqlNewest("?")}`, entry)!)!;
    const sql = `SELECT id AS version, size FROM versions WHERE entry = ? AND kind = 'file'
      ORDER BY time DESC LIMIT 1`;
    const last = newest.kind === "deleted" && this.db.get<Found["lastContent"]>(sql, entry);
    return last ? { ...newest, lastContent: { ...last } } : newest;
  }

  list(query: ListQuery): EntriesPage {
    const { path, deleted, limit = PAGE_ENTRIES } = query;
    // Every later commit has a later time, so this moment's tree never changes.
    const last = this.db.value<number>("SELECT time FROM position")!;
    const moment = new Moment(this.db, Math.min(query.at ?? Infinity, this.labels.timeOf(last)));
    const at = moment.of(path);
    const view = moment.view(path);
    // The first page gave a moment that was shown as it is. An older client sends no view.
    const isLater = query.after !== undefined && query.at !== undefined;
    if (isLater && (query.view ? query.view !== view : at !== moment.asked)) {
      throw changedMeanwhile();
    }
    const notice = query.at === undefined ? undefined : moment.notice(path);
    const newest = this.#latest(path, at);
    const self = newest?.kind === "deleted" && !deleted ? undefined : newest;
    if (!self && path !== ROOT) throw new PathNotFound(path, query.at, notice);
    const page: EntriesPage = { at: this.labels.iso(at), view, notice, self, entries: [] };
    const second = page.at.slice(0, -5);
    const annotate = (entry: Entry): void => {
      if (query.previous) this.#addPrevious(entry);
      if (at < last && entry.backedUpAt.startsWith(second)) this.#markSharedSecond(entry);
    };
    let after = query.after;
    let bytes = 0;
    const hasRoom = (): boolean => page.entries.length < limit && bytes < MESSAGE_ATTRIBUTE_BYTES;
    for (let round = 0; round < MAX_ROUNDS && hasRoom(); round++) {
      const rows = this.#rowsAfter(query, at, after, limit + 1);
      let taken = 0;
      for (; taken < rows.length && hasRoom(); taken++) {
        after = rows[taken].path;
        const own = moment.of(after);
        const row = own === at
          ? rows[taken]
          : this.db.get<Row>(ONE, own, parentOf(after), nameOf(after))!;
        if (row.id === null || (row.kind === "deleted" && !deleted)) continue;
        const entry = this.#toEntry(row);
        annotate(entry);
        page.entries.push(entry);
        bytes += attributeBytes(entry.previous ?? entry);
      }
      page.next = taken === rows.length && rows.length <= limit ? undefined : after;
      if (page.next === undefined) break;
    }
    if (self) annotate(self);
    for (const entry of query.chunks ? [self, ...page.entries] : []) this.#inlineChunks(entry);
    return page;
  }

  versions(path: TreePath, before = Infinity): VersionsPage {
    const sql = `${VERSIONS} WHERE d.path = ? AND e.name = ? AND v.time <= ?
      ORDER BY v.time DESC LIMIT ?`;
    const upTo = this.labels.stampAt(before - 1);
    const rows = this.db.all<Row>(sql, parentOf(path), nameOf(path), upTo, PAGE_ENTRIES);
    if (rows.length === 0 && before === Infinity) throw new PathNotFound(path);
    const versions = rows.map((row) => this.#toEntry(row));
    return { versions, next: versions[PAGE_ENTRIES - 1]?.backedUpAt };
  }

  /** A piece of the chunk list of a version or draft, from the chunk that starts at an offset. */
  chunkList(version: number, offset: number, limit = DRAFT_PIECE_CHUNKS): ChunkRef[] {
    const sql = `SELECT lower(hex(c.id)) AS id, c.size FROM parts p JOIN chunks c ON c.n = p.chunk
      WHERE p.version = ? AND p.offset >= ? ORDER BY p.offset LIMIT ?`;
    return this.db.all<{ id: ChunkId; size: number }>(sql, version, offset, limit)
      .map(({ id, size }) => [id, size]);
  }

  /** Throws `CORRUPT` unless a file's chunk list gives its ETag and size, and lies end to end. */
  async requireRightChunkList({ version, etag, size }: Entry): Promise<void> {
    const sql = `SELECT p.offset, ${CHUNK} FROM parts p JOIN chunks c ON c.n = p.chunk
      WHERE p.version = ? AND p.offset > ? ORDER BY p.offset`;
    type Part = StoredChunk & { offset: number };
    const found = new EtagBuilder();
    let end = 0;
    for (const page of this.db.pages<Part>(sql, (last) => [version, last?.offset ?? -Infinity])) {
      for (const part of page) end = part.offset === end ? end + part.size : NaN;
      found.add(page.map(({ id }) => id));
      await yieldIfDue();
    }
    if (end === size && found.finish() === etag) return;
    if (this.version(version)) {
      throw foundCorrupt(this.db, `version ${version} has the wrong chunks`);
    }
  }

  /** The newest version of each path that has any, deletions included. */
  current(paths: TreePath[]): Map<TreePath, CurrentVersion> {
    const sql = `SELECT ${PATH} AS path, v.synced, ${METADATA}, ${ETAG} AS etag FROM dirs d
      CROSS JOIN json_each(?2) j CROSS JOIN entries e ON e.dir = d.id AND e.name = j.value
      CROSS JOIN versions v ON v.id = ${sqlNewest("e.id")} WHERE d.path = ?1`;
    const found = new Map<TreePath, CurrentVersion>();
    for (const [directory, within] of Map.groupBy(paths, parentOf)) {
      for (const row of this.db.all<Row>(sql, directory, within.map(nameOf))) {
        const [etag, isSynced] = [row.etag ?? undefined, row.synced === 1];
        found.set(row.path, { ...pickMetadata(row), etag, isSynced });
      }
    }
    return found;
  }

  /** The paths below a directory that are not deleted. A limit of -1 is none. */
  liveBelow(directory: TreePath, limit = -1): TreePath[] {
    const sql = `SELECT ${PATH} FROM dirs d CROSS JOIN entries e ON e.dir = d.id
      CROSS JOIN versions v ON v.id = ${sqlNewest("e.id")}
      WHERE ${sqlWithin("d.path", 1)} AND d.live > 0 AND v.kind != 'deleted' LIMIT ?2`;
    return this.db.column(sql, directory, limit);
  }

  /** The current files within a path and their size, and the size of all its versions. */
  totals(within: TreePath): { files: number; bytes: number; originalBytes: number } {
    const sql = `SELECT total(files) AS files, total(bytes) AS bytes,
      total(original) AS originalBytes FROM dirs WHERE ${sqlWithin("path", 1)}`;
    return this.db.get(sql, within)!;
  }

  versionCount(): number {
    return this.db.value("SELECT count(*) FROM versions")!;
  }

  damagedCount(within: TreePath): number {
    return this.db.value<number>(`SELECT count(*) FROM (${DAMAGED})`, within)!;
  }

  oldestDamagedStamp(): number | undefined {
    return this.db.value(`SELECT min(time) FROM (${DAMAGED})`, ROOT);
  }

  /** The first of the damaged versions, current ones before others. */
  damagedVersions(within: TreePath): Verification["damaged"] {
    const sql = `${DAMAGED} ORDER BY current DESC, dir, name, v.time LIMIT ?2`;
    return this.db.all<{ id: number; current: number }>(sql, within, MAX_NAMED_PATHS)
      .map(({ id, current }) => ({ ...this.version(id)!, current: current === 1 }));
  }

  /** The current files that a client could heal by sending them again. */
  damagedPaths(within: TreePath): TreePath[] {
    const sql = `SELECT path FROM (${DAMAGED} AND current LIMIT ?2)`;
    return this.db.column(sql, within, MAX_HEALED_FILES);
  }

  /** For each current file that is damaged, the last version of it that is not. */
  async lastWholeVersions(): Promise<Set<number>> {
    const found = new Set<number>();
    for (const id of this.db.column<number>(`SELECT id FROM (${DAMAGED} AND current)`, ROOT)) {
      const earlier = this.db.value<number>(LAST_WHOLE, id);
      if (earlier) found.add(earlier);
      if (sliceIsOver()) await yieldIfDue();
    }
    return found;
  }

  /** The paths of the versions that use these chunks and have no hot one. Nothing if too many do. */
  coldPathsUsing(numbers: number[], mostUses: number): TreePath[] | undefined {
    const uses = `SELECT version FROM parts WHERE chunk IN ${sqlList("?")} LIMIT ?`;
    const versions = this.db.column<number>(uses, numbers, mostUses);
    const sql = `SELECT ${PATH} FROM json_each(?) j CROSS JOIN versions v ON v.id = j.value
      ${WITH_PATH} WHERE NOT ${HAS_HOT_CHUNK}`;
    return versions.length < mostUses ? this.db.column(sql, [...new Set(versions)]) : undefined;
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

  #addPrevious(entry: Entry): void {
    if (entry.kind !== "deleted") return;
    const id = this.db.value<number>(PREVIOUS, entry.version);
    entry.previous = id === undefined ? null : this.version(id);
  }

  #markSharedSecond(entry: Entry): void {
    const next = this.db.value<number>(NEXT_STAMP, entry.version);
    if (next && this.labels.iso(next).startsWith(entry.backedUpAt.slice(0, -5))) {
      entry.sharesSecond = true;
    }
  }

  #inlineChunks(entry: Entry | undefined): void {
    if (entry?.previous) this.#inlineChunks(entry.previous);
    if (entry?.kind !== "file") return;
    const chunks = this.chunkList(entry.version, 0, INLINE_CHUNKS + 1);
    if (chunks.length <= INLINE_CHUNKS) entry.chunks = chunks;
    this.#inlineChunks(entry.lastWhole);
  }

  #toEntry(row: Row): Entry {
    return {
      path: row.path,
      ...pickMetadata(row),
      size: row.size,
      mtime: isoTime(row.mtime),
      backedUpAt: this.labels.iso(row.time),
      tier: !row.hot && this.isCold(row.time, row.size > 0) ? "cold" : "hot",
      etag: row.etag,
      version: row.id!,
      synced: row.synced === 1,
      damaged: row.damaged === 1 || undefined,
      ...row.damaged === 1 && this.#missing(row.id!),
    };
  }

  #missing(version: number): Pick<Entry, "missing" | "lastWhole"> {
    if (!this.db.get(IS_MISSING, version)) return {};
    const earlier = this.db.value<number>(LAST_WHOLE, version);
    return { missing: true, lastWhole: earlier ? this.version(earlier) : undefined };
  }
}

function changedMeanwhile(): LarderError {
  return new LarderError(
    "conflict",
    "History was pruned while this moment was being listed, so the rest of it is no longer there.",
    "Run the command again. It then says which moment is still kept.",
  );
}
