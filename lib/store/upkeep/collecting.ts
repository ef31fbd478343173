/** Unlists copies that nothing needs: of released or forgotten chunks, and damaged ones. */
import { BatchBuffer } from "../../core/buffers.ts";
import { UNFINISHED_UPLOAD_MS } from "../../core/limits.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { sqlHasGoodCopy } from "../catalog/chunks.ts";
import { readGoodCopy } from "../chunks/chunk_store.ts";
import type { StoreParts } from "../recovery/start.ts";
import { abandonDraft } from "../services/ingest.ts";
import { hotPages } from "./cooling.ts";

const PAGE_ROWS = 500;

const EXPIRED = `INSERT OR IGNORE INTO released SELECT chunk FROM hot h
  WHERE chunk > ? AND chunk <= ? AND (used <= ? OR damaged)
    AND NOT EXISTS (SELECT 1 FROM parts WHERE chunk = h.chunk)`;
const REDUNDANT = `SELECT chunk FROM
  (SELECT chunk FROM hot WHERE damaged UNION SELECT chunk FROM cold WHERE damaged) d
  WHERE chunk > ? AND ${sqlHasGoodCopy("d.chunk")} ORDER BY chunk LIMIT 1`;

/** Releases the drafts and chunks of uploads that were never finished. */
export async function expireUploads(parts: StoreParts): Promise<void> {
  const { db, ledger, now } = parts;
  const cutoff = now() - UNFINISHED_UPLOAD_MS;
  await ledger.change(async (turn) => {
    for (const version of db.column<number>("SELECT version FROM drafts WHERE time <= ?", cutoff)) {
      await abandonDraft(turn, version);
    }
  });
  parts.chunks.expireSupplied(cutoff);
  for await (const page of hotPages(parts)) db.run(EXPIRED, ...page, cutoff);
}

/** Deletes the chunk lists of the pruned versions that nobody reads, and releases their chunks. */
export async function releaseRetired(
  { chunks, db, versionHolds }: Pick<StoreParts, "chunks" | "db" | "versionHolds">,
): Promise<void> {
  const next = "SELECT min(version) FROM retired WHERE version > ?";
  const remove = `DELETE FROM parts WHERE version = ?1 AND offset IN
    (SELECT offset FROM parts WHERE version = ?1 LIMIT ?2) RETURNING chunk`;
  for (let version = db.value<number>(next, 0); version; await yieldIfDue()) {
    db.transaction(() => {
      do {
        if (!versionHolds.has(version!)) {
          const released = db.column<number>(remove, version, PAGE_ROWS);
          for (const n of released) chunks.release(n);
          if (released.length === PAGE_ROWS) continue;
          db.run("DELETE FROM retired WHERE version = ?", version);
        }
        version = db.value<number>(next, version);
      } while (version && !sliceIsOver());
    });
  }
}

/** Releases the cold chunks that nothing uses. A crash or a rebuild can make the catalog forget them. */
export async function releaseUnusedCold({ db }: StoreParts): Promise<void> {
  const next = "SELECT min(n) FROM blocks WHERE n > ?";
  const release = `INSERT OR IGNORE INTO released SELECT chunk FROM cold c
    WHERE block = ? AND NOT EXISTS (SELECT 1 FROM parts WHERE chunk = c.chunk)`;
  for (let block = db.value<number>(next, 0); block; block = db.value<number>(next, block)) {
    db.run(release, block);
    await yieldIfDue();
  }
}

/** Unlists every copy of the released chunks that no version, draft or running upload uses. */
export async function collectReleased(parts: StoreParts): Promise<void> {
  const { chunkHolds, chunks, coldIndex, db, hotIndex, ledger } = parts;
  const page = "SELECT chunk FROM released WHERE chunk > ? ORDER BY chunk LIMIT ?";
  const collect = (n: number): void => {
    const chunk = chunks.describe(n);
    if (chunk && chunkHolds.has(chunk.id)) return;
    db.run("DELETE FROM released WHERE chunk = ?", n);
    if (!chunk || chunks.isNeeded(n) || chunks.isSupplied(n)) return;
    for (const { block } of coldIndex.locate(n)) coldIndex.drop(n, block);
    hotIndex.drop(n);
  };
  for (let after: number | undefined = 0; after !== undefined; await yieldIfDue()) {
    // In the ledger's turn, so that no commit is between finding a chunk and using it.
    after = await ledger.change((): number | undefined => {
      const released = db.column<number>(page, after, PAGE_ROWS);
      db.transaction(() => released.forEach(collect));
      return released.at(-1);
    });
  }
}

/** Unlists each damaged copy of a chunk that another copy gives whole. Gives how many chunks. */
export async function dropDamagedCopies(parts: StoreParts): Promise<number> {
  const { chunks, coldIndex, db, hotIndex } = parts;
  let repaired = 0;
  for (let n = db.value<number>(REDUNDANT, 0); n; n = db.value<number>(REDUNDANT, n)) {
    parts.stopped.throwIfAborted();
    using buffer = new BatchBuffer();
    const chunk = chunks.describe(n)!;
    const isWhole = await readGoodCopy(parts, chunk, buffer.bytes.subarray(0, chunk.size));
    if (!isWhole || !chunks.find(chunk.id)?.good) continue;
    db.transaction(() => {
      if (hotIndex.locate(chunk.n)?.damaged) hotIndex.drop(chunk.n);
      for (const { block, damaged } of coldIndex.locate(chunk.n)) {
        if (damaged) coldIndex.drop(chunk.n, block);
      }
    });
    repaired++;
    await yieldIfDue();
  }
  return repaired;
}
