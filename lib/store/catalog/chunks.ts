import type { ChunkId } from "../../core/chunks.ts";
import { ROOT, type TreePath } from "../../core/paths.ts";
import { type Database, sqlWithin } from "../../system/sqlite.ts";

/** A chunk as the catalog knows it. `n` stands for its id in other tables. */
export interface KnownChunk {
  n: number;
  size: number;
  /** Null if no copy has ever been seen. */
  crc: number | null;
  /** Whether some copy is not known to be damaged. */
  good: number;
}

export interface ChunkFacts {
  n: number;
  id: ChunkId;
  size: number;
  crc: number | null;
}

/** SQL that is true if the chunk numbered by the expression has a good copy. */
export function sqlHasGoodCopy(n: string): string {
  return `(EXISTS (SELECT 1 FROM hot WHERE chunk = ${n} AND NOT damaged)
    OR EXISTS (SELECT 1 FROM cold WHERE chunk = ${n} AND NOT damaged))`;
}

/** SQL for the scope in a draft's key. A draft that a journal rewrite made has none. */
export function sqlDraftScope(key: string): string {
  return `CASE WHEN json_valid(${key}) THEN ${key} ->> 0 END`;
}

const FIND = `SELECT n, size, crc, ${sqlHasGoodCopy("c.n")} AS good FROM chunks c
  WHERE id = unhex(?)`;
/** One row of JSON for a whole list, which costs far less than a query and an object for each. */
const FIND_ALL = `SELECT json_group_array(json_array(j.key, n, size, crc, ${sqlHasGoodCopy("c.n")}))
  FROM json_each(?) j CROSS JOIN chunks c ON c.id = unhex(j.value)`;
const PART_AT = `SELECT p.offset, c.n, lower(hex(c.id)) AS id, c.size, c.crc
  FROM parts p JOIN chunks c ON c.n = p.chunk
  WHERE p.version = ? AND p.offset <= ? ORDER BY p.offset DESC LIMIT 1`;
const IS_USED_WITHIN = `SELECT 1 FROM parts p
  CROSS JOIN versions v ON v.id = p.version CROSS JOIN entries e ON e.id = v.entry
  CROSS JOIN dirs d ON d.id = e.dir
  WHERE p.chunk = ?1 AND (${sqlWithin("d.path", 2)} OR ltrim(d.path || '/' || e.name, '/') = ?2)`;
const IS_DRAFTED_WITHIN = `SELECT 1 FROM parts p CROSS JOIN drafts d ON d.version = p.version
  WHERE p.chunk = ? AND ${sqlDraftScope("d.key")} = ?`;
/** The rows of the scope `?1` for the chunk ids in the JSON list `?2`. */
const SUPPLIED_AMONG = `scope = ?1
  AND chunk IN (SELECT n FROM json_each(?2) j CROSS JOIN chunks c ON c.id = unhex(j.value))`;

/** Which chunks exist, who may know of them, and which are lost. */
export class ChunkIndex {
  constructor(private readonly db: Database) {}

  find(id: ChunkId): KnownChunk | undefined {
    return this.db.get<KnownChunk>(FIND, id);
  }

  /** Those of the chunks that exist. */
  findAll(ids: ChunkId[]): Map<ChunkId, KnownChunk> {
    const rows = JSON.parse(this.db.value<string>(FIND_ALL, JSON.stringify(ids))!);
    const found = new Map<ChunkId, KnownChunk>();
    for (const [index, n, size, crc, good] of rows) found.set(ids[index], { n, size, crc, good });
    return found;
  }

  /** Nothing if the chunk has gone since its number was read. */
  describe(n: number): ChunkFacts | undefined {
    const sql = "SELECT n, lower(hex(id)) AS id, size, crc FROM chunks WHERE n = ?";
    return this.db.get<ChunkFacts>(sql, n);
  }

  /** The chunk of a version that holds the byte at an offset, and where that chunk starts. */
  partAt(version: number, at: number): (ChunkFacts & { offset: number }) | undefined {
    const part = this.db.get<ChunkFacts & { offset: number }>(PART_AT, version, at);
    return part && at < part.offset + part.size ? part : undefined;
  }

  isNeeded(n: number): boolean {
    return this.db.get("SELECT 1 FROM parts WHERE chunk = ?", n) !== undefined;
  }

  /** Like `find`, but a chunk that the scope's own subtree never supplied does not exist for it. */
  findWithin(scope: TreePath, id: ChunkId): KnownChunk | undefined {
    const chunk = this.find(id);
    return chunk && this.#isKnownTo(scope, chunk.n) ? chunk : undefined;
  }

  /** The same for a list. */
  findAllWithin(scope: TreePath, ids: ChunkId[]): Map<ChunkId, KnownChunk> {
    const found = this.findAll(ids);
    found.forEach(({ n }, id) => this.#isKnownTo(scope, n) || found.delete(id));
    return found;
  }

  #isKnownTo(scope: TreePath, n: number): boolean {
    if (scope === ROOT) return true;
    const supplied = "SELECT 1 FROM supplied WHERE chunk = ? AND scope = ?";
    return [supplied, IS_USED_WITHIN, IS_DRAFTED_WITHIN].some((sql) => this.db.get(sql, n, scope));
  }

  /** Notes that a scope has sent a chunk's bytes. `size` is what that counts against a quota. */
  noteSupplied(scope: TreePath, id: ChunkId, size: number, time: number): void {
    if (scope === ROOT) return;
    const sql = `INSERT INTO supplied SELECT n, ?, ?, ? FROM chunks WHERE id = unhex(?)
      ON CONFLICT DO UPDATE SET time = excluded.time`;
    this.db.run(sql, scope, size, time, id);
  }

  /** Whether some scope has sent the chunk and may yet commit it. */
  isSupplied(n: number): boolean {
    return this.db.get("SELECT 1 FROM supplied WHERE chunk = ?", n) !== undefined;
  }

  suppliedBytes(scope: TreePath, ids: ChunkId[]): number {
    const sql = `SELECT total(size) FROM supplied WHERE ${SUPPLIED_AMONG}`;
    return this.db.value<number>(sql, scope, JSON.stringify(ids))!;
  }

  renewSupplied(scope: TreePath, ids: ChunkId[], time: number): void {
    if (scope === ROOT) return;
    const sql = `UPDATE supplied SET time = ?3 WHERE ${SUPPLIED_AMONG}`;
    this.db.run(sql, scope, JSON.stringify(ids), time);
  }

  forgetSupplied(scope: TreePath, ids: ChunkId[]): void {
    if (scope === ROOT) return;
    this.db.run(`DELETE FROM supplied WHERE ${SUPPLIED_AMONG}`, scope, JSON.stringify(ids));
  }

  /** By time alone: a chunk that outlived it would tell the scope that somebody else uses it. */
  expireSupplied(cutoff: number): void {
    this.db.run("DELETE FROM supplied WHERE time <= ?", cutoff);
  }

  releaseSupplied(scope: TreePath): void {
    this.db.run("INSERT OR IGNORE INTO released SELECT chunk FROM supplied WHERE scope = ?", scope);
    this.db.run("DELETE FROM supplied WHERE scope = ?", scope);
  }

  /** Adds chunks that do not exist yet, each given once, and gives their numbers. */
  addAll(chunks: { id: ChunkId; size: number; crc: number }[]): number[] {
    // SQLite numbers the rows one after another.
    const last = this.db.insertAll(
      "INSERT INTO chunks (id, size, crc) VALUES (unhex(?), ?, ?)",
      chunks.map(({ id, size, crc }) => [id, size, crc]),
    );
    return chunks.map((_, index) => last - chunks.length + 1 + index);
  }

  /** The number of a chunk of which a pack has a copy. A damaged copy proves no size or CRC. */
  numberOfCopy(id: ChunkId, size: number, crc: number, damaged: boolean): number {
    const insert = "INSERT OR IGNORE INTO chunks (id, size, crc) VALUES (unhex(?), ?, ?)";
    const n = this.db.insertIfNew(insert, id, size, crc);
    if (n !== undefined) return n;
    const known = this.find(id)!;
    if (damaged && known.crc !== null) return known.n;
    this.db.run("UPDATE chunks SET crc = ? WHERE n = ?", crc, known.n);
    if (damaged) return known.n;
    this.db.run("UPDATE chunks SET size = ? WHERE n = ?", size, known.n);
    this.db.run("DELETE FROM lost WHERE chunk = ?", known.n);
    return known.n;
  }

  /** The number of a chunk that a version needs. Without a good copy it is noted as lost. */
  numberOfPart(id: ChunkId, size: number): number {
    const known = this.find(id);
    if (known?.good) return known.n;
    const n = known?.n ??
      this.db.insert("INSERT INTO chunks (id, size) VALUES (unhex(?), ?)", id, size);
    this.db.run("UPDATE chunks SET size = ? WHERE n = ?", size, n);
    this.db.run("INSERT OR IGNORE INTO lost VALUES (?)", n);
    return n;
  }

  /** Brings the rest in line after a chunk has gained or lost a good copy or a use. */
  reassess(n: number): void {
    const { good, needed, copied } = this.db.get<Record<string, number>>(
      `SELECT ${sqlHasGoodCopy("?1")} AS good,
        EXISTS (SELECT 1 FROM parts WHERE chunk = ?1) AS needed,
        EXISTS (SELECT 1 FROM hot WHERE chunk = ?1)
          OR EXISTS (SELECT 1 FROM cold WHERE chunk = ?1) AS copied`,
      n,
    )!;
    if (needed && !good) this.db.run("INSERT OR IGNORE INTO lost VALUES (?)", n);
    else this.db.run("DELETE FROM lost WHERE chunk = ?", n);
    if (needed || copied) return;
    this.db.run("DELETE FROM chunks WHERE n = ?", n);
    this.db.run("DELETE FROM supplied WHERE chunk = ?", n);
    this.db.run("DELETE FROM released WHERE chunk = ?", n);
  }

  /** Notes a write or a download, which keeps the hot copy for a while. */
  touch(n: number, time: number): void {
    this.db.run("UPDATE hot SET used = ?2 WHERE chunk = ?1 AND used < ?2", n, time);
  }

  /** The same for a list. */
  touchAll(numbers: number[], time: number): void {
    const sql = `UPDATE hot SET used = ?2
      WHERE chunk IN (SELECT value FROM json_each(?1)) AND used < ?2`;
    this.db.run(sql, JSON.stringify(numbers), time);
  }

  /** Lets housekeeping take a chunk at once if nothing uses it. */
  release(n: number): void {
    this.db.run("INSERT OR IGNORE INTO released VALUES (?)", n);
    this.reassess(n);
  }
}
