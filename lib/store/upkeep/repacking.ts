/** Gives the space of unlisted copies back, and keeps the number of cold packs small. */
import { BatchBuffer } from "../../core/buffers.ts";
import type { Chunk } from "../../core/chunks.ts";
import { KiB, MAX_BATCH_BYTES, MAX_BATCH_CHUNKS } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { readGoodCopy } from "../chunks/chunk_store.ts";
import {
  type ColdWriter,
  GROUP_BYTES,
  GROUP_CHUNKS,
  PACK_BYTES,
  packBytes,
} from "../chunks/cold_writer.ts";
import type { StoreParts } from "../recovery/start.ts";

/** A pack is rewritten when this share of it is dead, so no byte is copied over and over. */
export const TOLERATED_WASTE = 0.3;
/** Small packs are left alone until there are this many of about one size. */
const MERGE_PACKS = 4;
/** Below this, packs count as equal in size: merging them costs next to nothing. */
const TINY_BYTES = 64 * KiB;

export interface Pack {
  name: string;
  size: number;
  count: number;
  live: number;
}

/** Packs with more than the share `?2` dead, or with damage. The emptiest come first. */
const WASTEFUL = `SELECT name, size, count, live FROM packs
  WHERE tier = ?1 AND (live = 0 OR flawed OR held - live > held * ?2) ORDER BY live, n`;
const SMALL = `SELECT name, size, count, live FROM packs WHERE tier = 'cold' AND NOT flawed
  AND size < ? / 4 AND count < ${GROUP_CHUNKS / 4} AND live < ${GROUP_BYTES / 4}
  ORDER BY size`;
const DEAD = "SELECT name FROM packs WHERE tier = ? AND live = 0";
const IS_EMPTY = `SELECT 1 FROM packs p WHERE name = ?
  AND NOT EXISTS (SELECT 1 FROM hot WHERE pack = p.n)
  AND NOT EXISTS (SELECT 1 FROM blocks b JOIN cold c ON c.block = b.n WHERE b.pack = p.n)`;

export async function removeEmptyHotPacks({ db, hot }: StoreParts): Promise<void> {
  for (const name of db.column<string>(DEAD, "hot")) {
    await hot.seal(name);
    if (db.get(IS_EMPTY, name)) await hot.remove(name);
  }
}

export async function removeEmptyColdPacks({ cold, db }: StoreParts): Promise<void> {
  await cold.recover();
  for (const name of db.column<string>(DEAD, "cold")) {
    if (db.get(IS_EMPTY, name)) await cold.remove(name);
  }
}

/** A pack that holds the only copy of a chunk stays, even if that copy is damaged. */
export async function repackHot(parts: StoreParts, waste: number): Promise<void> {
  const { db, hot } = parts;
  for (const pack of db.all<Pack>(WASTEFUL, "hot", waste)) {
    const { name } = pack;
    parts.stopped.throwIfAborted();
    await hot.seal(name);
    await moveHotCopies(parts, pack);
    if (db.get(IS_EMPTY, name)) await hot.remove(name);
  }
}

/** Last first, so that on a short disk the pack can be cut back as its copies leave. */
async function moveHotCopies(parts: StoreParts, { name, size }: Pack): Promise<void> {
  const { chunks, disk, hot, hotIndex } = parts;
  using buffer = new BatchBuffer();
  const batch: Chunk[] = [];
  const isShort = disk.space().free < 2 * size;
  const limit = isShort ? Math.min(disk.space().free / 4, MAX_BATCH_BYTES) : MAX_BATCH_BYTES;
  let length = 0;
  if (isShort) await hot.cutBack(name);
  for (const n of hotIndex.chunksIn(name).reverse()) {
    const chunk = chunks.describe(n);
    if (!chunk || hotIndex.locate(n)?.damaged !== 0) continue;
    if (length + chunk.size > limit || batch.length === MAX_BATCH_CHUNKS) {
      await hot.move(batch.splice(0).reverse());
      if (isShort) await hot.cutBack(name);
      length = 0;
    }
    const bytes = buffer.bytes.subarray(length, length + chunk.size);
    if (!await readGoodCopy(parts, chunk, bytes)) continue;
    batch.push({ id: chunk.id, bytes });
    length += chunk.size;
    await yieldIfDue();
  }
  await hot.move(batch.reverse());
}

export async function repackCold(
  parts: StoreParts,
  writer: ColdWriter,
  waste: number,
): Promise<void> {
  for (const pack of parts.db.all<Pack>(WASTEFUL, "cold", waste)) {
    await rewrite(parts, writer, [pack]);
  }
  // On a short disk the writer makes small packs on purpose.
  while (parts.offSite || parts.space.room() > 4 * packBytes(parts)) {
    const small = parts.db.all<Pack>(SMALL, packBytes(parts));
    const packs = packsToMerge(small);
    if (packs.length === 0) return;
    await rewrite(parts, writer, packs);
    if (parts.db.all<Pack>(SMALL, packBytes(parts)).length >= small.length) return;
  }
}

/**
 * From small packs in order of size: the most that can be merged so that the largest of them at
 * least grows by half. Each byte is then rewritten a logarithmic number of times.
 */
function packsToMerge(small: Pack[]): Pack[] {
  const total = { size: 0, count: 0, live: 0 };
  let merged = 0;
  for (const [i, pack] of small.entries()) {
    if (total.count + pack.count > GROUP_CHUNKS || total.live + pack.live > GROUP_BYTES) break;
    if (total.size >= PACK_BYTES) break;
    if (pack.size <= Math.max(2 * total.size, TINY_BYTES)) merged = i + 1;
    total.size += pack.size;
    total.count += pack.count;
    total.live += pack.live;
  }
  return merged >= MERGE_PACKS ? small.slice(0, merged) : [];
}

async function rewrite(parts: StoreParts, writer: ColdWriter, packs: Pack[]): Promise<void> {
  const { cold, coldIndex, db } = parts;
  parts.stopped.throwIfAborted();
  const good = packs.flatMap(({ name }) => coldIndex.blocksOf(name))
    .flatMap(({ block }) => coldIndex.copiesIn(block))
    .flatMap(({ n, damaged }) => damaged ? [] : n);
  if (good.length > 0) await writer.write([...new Set(good)]);
  for (const { name } of packs) if (db.get(IS_EMPTY, name)) await cold.remove(name);
}
