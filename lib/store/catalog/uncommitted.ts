/** What has arrived and is in no version yet: chunks and drafts. Each belongs to its sender's scope. */
import { crc32 } from "node:zlib";
import type { ChunkId, ChunkRef } from "../../core/chunks.ts";
import { UNFINISHED_UPLOAD_MS } from "../../core/limits.ts";
import { ROOT, type TreePath } from "../../core/paths.ts";
import { ADD_GC_CANDIDATES } from "./chunks.ts";
import { sqlDraftScope, Table } from "./sql.ts";

/** A long chunk list under way, with the id that its version will have. */
export interface Draft {
  version: number;
  key: string;
  size: number;
  time: number;
  chunks: number;
  /** From `draftSum`, unless it was begun in format 1. */
  crc: number | null;
}

/** A commit takes its ETag from the catalog's chunk list, and this shows that list to be right. */
export function draftSum(ids: ChunkId[], soFar = 0): number {
  return crc32(ids.join(""), soFar);
}

/** The rows of the scope `?1` for the chunk ids in the JSON list `?2`. */
const AMONG = `scope = ?1
  AND chunk IN (SELECT n FROM json_each(?2) j CROSS JOIN chunks c ON c.id = unhex(j.value))`;

/** The root knows every chunk and has no quota, so its chunks are not tracked. */
export class Uncommitted extends Table {
  /** A scope has sent these chunks' bytes. Each size is what that counts against a quota. */
  addChunks(scope: TreePath, chunks: ChunkRef[], time: number): void {
    const sql = `INSERT INTO uncommitted_chunks (chunk, scope, size, time)
      SELECT n, ?1, j.value ->> 1, ?3 FROM json_each(?2) j
      CROSS JOIN chunks c ON c.id = unhex(j.value ->> 0)
      WHERE true ON CONFLICT DO UPDATE SET time = excluded.time`;
    if (scope !== ROOT) this.db.run(sql, scope, chunks, time);
  }

  chunkBytes(scope: TreePath, ids: ChunkId[]): number {
    const sql = `SELECT total(size) FROM uncommitted_chunks WHERE ${AMONG}`;
    return this.db.value<number>(sql, scope, ids)!;
  }

  renewChunks(scope: TreePath, ids: ChunkId[], time: number): void {
    const sql = `UPDATE uncommitted_chunks SET time = ?3 WHERE ${AMONG}`;
    if (scope !== ROOT) this.db.run(sql, scope, ids, time);
  }

  removeChunks(scope: TreePath, ids: ChunkId[]): void {
    const sql = `DELETE FROM uncommitted_chunks WHERE ${AMONG}`;
    if (scope !== ROOT) this.db.run(sql, scope, ids);
  }

  /** By time alone: a chunk that outlived it would tell the scope that somebody else uses it. */
  expireChunks(now: number): void {
    const sql = "DELETE FROM uncommitted_chunks WHERE time <= ?1 - ?2 OR time > ?1 + ?2";
    this.db.run(sql, now, UNFINISHED_UPLOAD_MS);
  }

  /** Gives all of a scope's chunks to housekeeping. */
  releaseChunks(scope: TreePath): void {
    const own = "FROM uncommitted_chunks WHERE scope = ?";
    this.db.transaction(() => {
      this.db.run(`${ADD_GC_CANDIDATES} SELECT chunk ${own}`, scope);
      this.db.run(`DELETE ${own}`, scope);
    });
  }

  /** There are only ever a few. */
  drafts(): (Draft & { scope: TreePath | null })[] {
    return this.db.all(`SELECT *, ${sqlDraftScope("key")} AS scope FROM drafts ORDER BY 1`);
  }

  draft(key: string): Draft | undefined {
    return this.db.get("SELECT * FROM drafts WHERE key = ?", key);
  }

  draftedBytes(version: number): number {
    return this.db.value<number>("SELECT size FROM drafts WHERE version = ?", version) ?? 0;
  }
}
