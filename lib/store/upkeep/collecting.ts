/** Unlists copies that nothing needs: of pruned versions, of unfinished uploads, and damaged ones. */
import { BatchBuffer } from "../../core/buffers.ts";
import { UNFINISHED_UPLOAD_MS } from "../../core/limits.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import type { Runtime } from "../base/jobs.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { numbersOf } from "../catalog/chunks.ts";
import type { Pack } from "../catalog/packs.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import type { JournalWriter } from "../journal/writer.ts";

export interface CollectingNeeds extends Pick<Runtime, "now" | "stopped"> {
  catalog: Catalog;
  chunks: ChunkStore;
  journal: JournalWriter;
}

/** Releases the drafts and chunks of uploads that were never finished. */
async function expireUploads({ catalog, journal, now }: CollectingNeeds): Promise<void> {
  const moment = now();
  await journal.transaction(async (txn) => {
    for (const { version, time } of catalog.uncommitted.drafts()) {
      if (catalog.labels.timeOf(time) <= moment - UNFINISHED_UPLOAD_MS) {
        await txn.write({ type: "abandon", version });
      }
    }
  });
  catalog.uncommitted.expireChunks(moment);
  await catalog.hot.releaseExpired(moment);
}

/** Deletes the chunk lists of the pruned versions that nobody reads, and releases their chunks. */
export async function releasePruned(
  { catalog, chunks }: Pick<CollectingNeeds, "catalog" | "chunks">,
): Promise<void> {
  for (const versions of catalog.chunks.prunedVersions()) {
    for (let next = 0; next < versions.length; await yieldIfDue()) {
      catalog.transaction(() => {
        do {
          const { version } = versions[next];
          if (chunks.heldVersions.has(version) || catalog.chunks.releasePruned(version)) next++;
        } while (next < versions.length && !sliceIsOver());
      });
    }
  }
}

/** Unlists every copy of the released chunks that no version, draft or running upload uses. */
export async function collectGarbage(needs: CollectingNeeds): Promise<void> {
  const { catalog, chunks, journal } = needs;
  await expireUploads(needs);
  await releasePruned(needs);
  for (let after: number | undefined = 0; after !== undefined; await yieldIfDue()) {
    // In a write transaction, so that no commit is between finding a chunk and using it.
    after = await journal.transaction((): number | undefined => {
      const candidates = catalog.chunks.gcCandidates(after!);
      const settled = candidates.filter(({ id }) => !chunks.heldChunks.has(id));
      const garbage = numbersOf(settled.filter(({ isWanted }) => !isWanted));
      catalog.transaction(() => {
        catalog.chunks.removeGcCandidates(numbersOf(settled));
        catalog.cold.drop(catalog.cold.locate(garbage));
        catalog.hot.drop(garbage);
      });
      return candidates.at(-1)?.n;
    });
  }
}

/** Unlists each damaged copy of a chunk that another copy gives whole. */
export async function dropDamagedCopies(
  { catalog, chunks, stopped }: Pick<CollectingNeeds, "catalog" | "chunks" | "stopped">,
): Promise<void> {
  for (const chunk of catalog.chunks.repairable()) {
    stopped.throwIfAborted();
    using buffer = new BatchBuffer();
    const { n, id } = chunk;
    const [bytes] = await chunks.read([chunk], buffer.bytes);
    if (bytes.length === 0 || !catalog.chunks.find([id]).get(id)?.good) continue;
    catalog.transaction(() => {
      if (catalog.hot.locate([n]).get(n)?.damaged) catalog.hot.drop([n]);
      catalog.cold.drop(catalog.cold.locate([n]).filter(({ damaged }) => damaged));
    });
  }
}

/**
 * Finds lost chunks in the dead space of packs. A start adopts a pack whose removal a kill broke
 * off, and its copies count again. A power cut can then take the catalog back to when they did not.
 */
export async function relistLostChunks(
  { catalog, chunks }: Pick<CollectingNeeds, "catalog" | "chunks">,
  packs: Pack[],
): Promise<void> {
  // A chunk with a listed copy was lost to damage, and must not slow every start.
  const wanted = catalog.chunks.withoutAnyCopy();
  for (const pack of packs) {
    if (wanted.size === 0) return;
    await chunks[pack.tier].relist(pack, wanted);
    await yieldIfDue();
  }
}
