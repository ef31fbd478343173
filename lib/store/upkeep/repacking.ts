/** Gives the space of unlisted copies back, and keeps the number of cold packs small. */
import { inBatches } from "../../core/batch.ts";
import { BatchBuffer } from "../../core/buffers.ts";
import { KiB, MAX_BATCH_BYTES } from "../../core/limits.ts";
import type { Tier } from "../../core/metadata.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { numbersOf } from "../catalog/chunks.ts";
import type { Pack } from "../catalog/packs.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import { type ColdWriter, GROUP_BYTES, GROUP_CHUNKS, PACK_BYTES } from "../chunks/cold_writer.ts";
import type { RemovalProof } from "./removal_proof.ts";

/** Small packs are left alone until there are this many of about one size. */
const MERGE_PACKS = 4;
/** Below this, packs count as equal in size: merging them costs next to nothing. */
const TINY_BYTES = 64 * KiB;

export interface RepackingNeeds {
  catalog: Catalog;
  chunks: ChunkStore;
  space: Pick<Space, "free">;
  stopped: AbortSignal;
  proof: Pick<RemovalProof, "allows">;
  /** Sends new packs on to the cold store, which may hold far more than the local disk. */
  makeRoom?(): Promise<void>;
}

async function removeIfEmpty(
  { catalog, chunks, proof }: RepackingNeeds,
  pack: Pack,
): Promise<void> {
  const { name, tier } = pack;
  if (catalog.packs.isEmpty(name) && await proof.allows(pack)) await chunks[tier].remove(name);
}

export async function removeEmptyPacks(needs: RepackingNeeds, tier: Tier): Promise<void> {
  const { catalog, chunks } = needs;
  if (tier === "cold") await chunks.cold.recover();
  for (const pack of catalog.packs.unused(tier)) {
    if (tier === "hot") await chunks.hot.closeForAppends(pack.name);
    await removeIfEmpty(needs, pack);
  }
}

/** A pack that holds the only copy of a chunk stays, even if that copy is damaged. */
export async function repackHot(needs: RepackingNeeds, waste: number): Promise<void> {
  const { catalog, chunks, proof, space, stopped } = needs;
  for (const pack of catalog.packs.wasteful("hot", waste)) {
    const { name, size } = pack;
    stopped.throwIfAborted();
    await chunks.hot.closeForAppends(name);
    using buffer = new BatchBuffer();
    const isShort = space.free() < 2 * size;
    const limit = Math.min(isShort ? space.free() / 4 : Infinity, MAX_BATCH_BYTES);
    // Last first, so that on a short disk the pack can be cut back as its copies leave.
    for (const batch of inBatches(catalog.hot.chunksIn(name).reverse(), limit)) {
      const end = isShort ? catalog.hot.endOfListed(name) : undefined;
      if (end !== undefined && await proof.allows(pack, end)) await chunks.hot.cutBack(name, end);
      const copies = catalog.hot.locate(numbersOf(batch));
      const good = batch.filter(({ n }) => copies.get(n)?.damaged === 0).reverse();
      await chunks.hot.move(await chunks.readGood(good, buffer.bytes));
    }
    await removeIfEmpty(needs, pack);
  }
}

export async function repackCold(
  needs: RepackingNeeds,
  writer: ColdWriter,
  waste: number,
): Promise<void> {
  const { packs } = needs.catalog;
  for (const pack of packs.wasteful("cold", waste)) await rewrite(needs, writer, [pack]);
  const limits = { size: writer.packBytes / 4, count: GROUP_CHUNKS / 4, live: GROUP_BYTES / 4 };
  while (!writer.isShortOfRoom) {
    const small = packs.smallerThan(limits);
    const merging = packsToMerge(small);
    if (merging.length === 0) return;
    await rewrite(needs, writer, merging);
    if (packs.smallerThan(limits).length >= small.length) return;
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

async function rewrite(needs: RepackingNeeds, writer: ColdWriter, packs: Pack[]): Promise<void> {
  const { catalog, stopped } = needs;
  stopped.throwIfAborted();
  const good = packs.flatMap(({ name }) => catalog.cold.blocksOf(name))
    .flatMap(({ block }) => catalog.cold.copiesIn(block)).filter(({ damaged }) => !damaged);
  if (good.length > 0) await writer.write([...new Set(numbersOf(good))]);
  for (const pack of packs) await removeIfEmpty(needs, pack);
  if (writer.isShortOfRoom) await needs.makeRoom?.();
}
