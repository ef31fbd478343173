/** Which chunks exist, what uses them, who may know of them, and which are lost. */
import type { ChunkId } from "../../core/chunks.ts";
import { ROOT, type TreePath } from "../../core/paths.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { PAGE_ROWS, sqlWithin } from "../../system/sqlite.ts";
import { foundCorrupt } from "./integrity.ts";
import {
  PATH,
  sqlDraftScope,
  sqlHasCopy,
  sqlHasGoodCopy,
  sqlIsUsed,
  sqlList,
  Table,
  WITH_PATH,
} from "./sql.ts";

/** A chunk as the catalog knows it. Its number `n` stands for its id in other tables. */
export interface StoredChunk {
  n: number;
  id: ChunkId;
  size: number;
  /** Null if no copy has ever been seen. */
  crc: number | null;
}

export interface FoundChunk extends StoredChunk {
  /** Whether some copy is not known to be damaged. */
  good: number;
}

export function numbersOf(chunks: { n: number }[]): number[] {
  return chunks.map(({ n }) => n);
}

export const CHUNK = "c.n, lower(hex(c.id)) AS id, c.size, c.crc";

/** One row of JSON for a whole list, which costs far less than a query and an object for each. */
const FIND = `SELECT json_group_array(json_array(j.key, n, size, crc, ${sqlHasGoodCopy("c.n")},
  size_check)) FROM json_each(?1) j CROSS JOIN chunks c ON c.id = unhex(j.value)`;
/** A hash is no key: the subtree `?2` knows only of chunks that it has sent, drafted or stored. */
const FIND_WITHIN = `${FIND}
  WHERE EXISTS (SELECT 1 FROM uncommitted_chunks WHERE chunk = c.n AND scope = ?2)
    OR EXISTS (SELECT 1 FROM parts p CROSS JOIN versions v ON v.id = p.version ${WITH_PATH}
      WHERE p.chunk = c.n AND (${sqlWithin("d.path", 2)} OR ${PATH} = ?2))
    OR EXISTS (SELECT 1 FROM parts p CROSS JOIN drafts d ON d.version = p.version
      WHERE p.chunk = c.n AND ${sqlDraftScope("d.key")} = ?2)`;

const AMONG = "SELECT j.value FROM json_each(?) j CROSS JOIN chunks c ON c.id = unhex(j.value)";
export const ADD_GC_CANDIDATES = "INSERT OR IGNORE INTO gc_candidates (chunk)";
const ADD_CHUNK = "INSERT INTO chunks (id, size, size_check, crc) VALUES (unhex(?), ?, ~?, ?)";

export class ChunkIndex extends Table {
  /** Those of the chunks that exist, as far as a subtree may know. */
  find(ids: ChunkId[], scope: TreePath = ROOT): Map<ChunkId, FoundChunk> {
    const rows = scope === ROOT
      ? this.db.value<string>(FIND, ids)
      : this.db.value<string>(FIND_WITHIN, ids, scope);
    const found = new Map<ChunkId, FoundChunk>();
    for (const [index, n, size, crc, good, sizeCheck] of JSON.parse(rows!)) {
      // A commit takes the size from here into the journal.
      if (size !== ~sizeCheck) throw foundCorrupt(this.db, `the chunk ${ids[index]} has two sizes`);
      found.set(ids[index], { n, id: ids[index], size, crc, good });
    }
    return found;
  }

  /**
   * In the order of a listing, by the first use of each. A draft has no path yet, so its chunks keep
   * the order in which they came. Chunks that have gone are left out.
   */
  async inPathOrder(numbers: number[]): Promise<StoredChunk[]> {
    const sql = `SELECT ${CHUNK}, (SELECT json_array(d.path, e.name, p.offset) FROM parts p
        CROSS JOIN versions v ON v.id = p.version ${WITH_PATH} WHERE p.chunk = c.n LIMIT 1) AS use
      FROM json_each(?) j CROSS JOIN chunks c ON c.n = j.value`;
    const placed: { key: string; offset: number; chunk: StoredChunk }[] = [];
    for (let at = 0; at < numbers.length; at += PAGE_ROWS, await yieldIfDue()) {
      const page = numbers.slice(at, at + PAGE_ROWS);
      for (const chunk of this.db.all<StoredChunk & { use: string | null }>(sql, page)) {
        const [dir, name, offset] = chunk.use ? JSON.parse(chunk.use) : ["", "", chunk.n];
        placed.push({ key: `${dir}\0${name}`, offset, chunk });
      }
    }
    placed.sort((a, b) => a.key < b.key ? -1 : a.key > b.key ? 1 : a.offset - b.offset);
    return placed.map(({ chunk }) => chunk);
  }

  /** A version's chunks from the one that holds a byte, and where each starts. */
  ofVersion(version: number, from = 0): Generator<StoredChunk & { offset: number }> {
    const sql = `SELECT p.offset, ${CHUNK} FROM parts p JOIN chunks c ON c.n = p.chunk
      WHERE p.version = ?1 AND p.offset + c.size > ?2 AND p.offset >=
        (SELECT max(offset) FROM parts WHERE version = ?1 AND offset <= ?2) ORDER BY p.offset`;
    return this.db.rows(sql, (last) => [version, last ? last.offset + last.size : from], 1);
  }

  /** The size of the distinct chunks. */
  totalBytes(): number {
    return this.db.value("SELECT bytes FROM chunk_total")!;
  }

  /** Chunks that something needs, and of which no copy is good. */
  lostCount(): number {
    return this.db.value("SELECT count(*) FROM lost")!;
  }

  /** The lost chunks that have no listed copy at all, not even a damaged one. */
  withoutAnyCopy(): Set<ChunkId> {
    const sql = `SELECT lower(hex(c.id)) FROM lost l CROSS JOIN chunks c ON c.n = l.chunk
      WHERE NOT ${sqlHasCopy("c.n")}`;
    return new Set(this.db.column<ChunkId>(sql));
  }

  lostAmong(ids: ChunkId[]): ChunkId[] {
    return this.db.column(`${AMONG} WHERE c.n IN (SELECT chunk FROM lost)`, ids);
  }

  /** Those of the chunks that a draft uses, or a version that has not been pruned. */
  needed(ids: ChunkId[]): ChunkId[] {
    const sql = `${AMONG} WHERE EXISTS (SELECT 1 FROM parts p WHERE chunk = c.n
      AND NOT EXISTS (SELECT 1 FROM pruned_versions WHERE version = p.version))`;
    return this.db.column(sql, ids);
  }

  damagedCopyCount(): number {
    return this.db.value(`SELECT (SELECT count(*) FROM hot WHERE damaged) +
      (SELECT count(*) FROM cold WHERE damaged)`)!;
  }

  /** Chunks with a damaged copy and a good one. Each is looked up only when it is asked for. */
  repairable(): Generator<StoredChunk> {
    const sql = `SELECT ${CHUNK} FROM
      (SELECT chunk FROM hot WHERE damaged UNION SELECT chunk FROM cold WHERE damaged) d
      CROSS JOIN chunks c ON c.n = d.chunk
      WHERE d.chunk > ? AND ${sqlHasGoodCopy("d.chunk")} ORDER BY d.chunk`;
    return this.db.rows<StoredChunk>(sql, (last) => [last?.n ?? 0], 1);
  }

  /** Adds chunks that do not exist yet, each given once, and gives their numbers. */
  addNew(chunks: Omit<StoredChunk, "n">[]): number[] {
    // SQLite numbers the rows one after another.
    const last = this.db.insertAll(
      ADD_CHUNK,
      chunks.map(({ id, size, crc }) => [id, size, size, crc]),
    );
    return chunks.map((_, index) => last - chunks.length + 1 + index);
  }

  /** The numbers of chunks of which a pack has a copy. A damaged copy proves no size or CRC. */
  addCopied(chunks: Omit<StoredChunk, "n">[], damaged: boolean): number[] {
    const known = this.find(chunks.map(({ id }) => id));
    return chunks.map(({ id, size, crc }) => {
      const chunk = known.get(id);
      if (!chunk) {
        const n = this.db.insert(ADD_CHUNK, id, size, size, crc);
        known.set(id, { n, id, size, crc, good: 0 });
        return n;
      }
      const isNews = chunk.crc === null || (!damaged && chunk.crc !== crc);
      if (isNews) this.db.run("UPDATE chunks SET crc = ? WHERE n = ?", crc, chunk.n);
      if (!damaged) this.#resize(chunk, size);
      if (!damaged && !chunk.good) this.db.run("DELETE FROM lost WHERE chunk = ?", chunk.n);
      return chunk.n;
    });
  }

  /** The number of a chunk that a version needs, and that has no good copy. */
  addLost(id: ChunkId, size: number): number {
    const known = this.find([id]).get(id);
    if (known) this.#resize(known, size);
    const n = known?.n ?? this.db.insert(ADD_CHUNK, id, size, size, null);
    this.db.run("INSERT OR IGNORE INTO lost (chunk) VALUES (?)", n);
    return n;
  }

  #resize({ n, size }: StoredChunk, to: number): void {
    if (size !== to) {
      this.db.run("UPDATE chunks SET size = ?1, size_check = ~?1 WHERE n = ?2", to, n);
    }
  }

  /** Brings the rest in line after chunks have gained or lost a good copy or a use. */
  reassess(numbers: number[]): void {
    this.db.run(`DELETE FROM lost WHERE chunk IN ${sqlList("?")}`, numbers);
    const addLost = `INSERT OR IGNORE INTO lost (chunk) SELECT value FROM json_each(?)
      WHERE ${sqlIsUsed("value")} AND NOT ${sqlHasGoodCopy("value")}`;
    this.db.run(addLost, numbers);
    const remove = `DELETE FROM chunks WHERE n IN ${sqlList("?")} AND NOT ${sqlIsUsed("chunks.n")}
      AND NOT ${sqlHasCopy("chunks.n")} RETURNING n`;
    const gone = this.db.column<number>(remove, numbers);
    if (gone.length === 0) return;
    this.db.run(`DELETE FROM uncommitted_chunks WHERE chunk IN ${sqlList("?")}`, gone);
    this.removeGcCandidates(gone);
  }

  /** The chunks have lost a use. Housekeeping takes them at once if they have no other. */
  addGcCandidates(numbers: number[]): void {
    this.db.run(`${ADD_GC_CANDIDATES} SELECT value FROM json_each(?)`, numbers);
    this.reassess(numbers);
  }

  /** Pruned versions whose chunk lists are still there, in pages. */
  prunedVersions(): Generator<{ version: number }[]> {
    const sql = "SELECT version FROM pruned_versions WHERE version > ? ORDER BY 1";
    return this.db.pages<{ version: number }>(sql, (last) => [last?.version ?? 0]);
  }

  /** Deletes a page of a pruned version's chunk list, and releases those chunks. True at its end. */
  releasePruned(version: number): boolean {
    const sql = `DELETE FROM parts WHERE version = ?1 AND offset IN
      (SELECT offset FROM parts WHERE version = ?1 LIMIT ?2) RETURNING chunk`;
    const released = this.db.column<number>(sql, version, PAGE_ROWS);
    this.addGcCandidates(released);
    if (released.length === PAGE_ROWS) return false;
    this.db.run("DELETE FROM pruned_versions WHERE version = ?", version);
    return true;
  }

  /** A page of released chunks. One `isWanted` if something uses it, or its sender may yet do so. */
  gcCandidates(after: number): { n: number; id: ChunkId; isWanted: number }[] {
    const sql = `SELECT g.chunk AS n, lower(hex(c.id)) AS id, ${sqlIsUsed("g.chunk")}
        OR EXISTS (SELECT 1 FROM uncommitted_chunks WHERE chunk = g.chunk) AS isWanted
      FROM gc_candidates g LEFT JOIN chunks c ON c.n = g.chunk WHERE g.chunk > ? ORDER BY 1 LIMIT ?`;
    return this.db.all(sql, after, PAGE_ROWS / 2);
  }

  removeGcCandidates(numbers: number[]): void {
    this.db.run(`DELETE FROM gc_candidates WHERE chunk IN ${sqlList("?")}`, numbers);
  }

  hasGarbage(): boolean {
    const sql = "SELECT 1 FROM gc_candidates UNION ALL SELECT 1 FROM pruned_versions";
    return this.db.get(sql) !== undefined;
  }
}
