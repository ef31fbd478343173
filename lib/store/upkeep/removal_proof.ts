/**
 * The catalog says which packs to remove, and this proves it right before they go. The pack's own
 * index or headers say which chunks it holds. Each must be in another pack, by that one's own
 * account, or be needed by nothing in the journal.
 */

import type { ChunkId } from "../../core/chunks.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { PAGE_ROWS } from "../../system/sqlite.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { numbersOf } from "../catalog/chunks.ts";
import type { Pack } from "../catalog/packs.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import type { Compactor } from "../journal/compactor.ts";
import type { Replay } from "../journal/replay.ts";

export interface ProofNeeds {
  catalog: Catalog;
  chunks: Pick<ChunkStore, "hot" | "cold">;
  compactor: Pick<Compactor, "replay">;
}

/** Use one for a round. Cooling alone never makes it replay the journal. */
export class RemovalProof implements Disposable {
  #replay?: Replay;

  constructor(private readonly needs: ProofNeeds) {}

  /** Whether a pack in which the catalog lists nothing from an offset on may lose those bytes. */
  async allows(pack: Pack, from = 0): Promise<boolean> {
    const { catalog, chunks } = this.needs;
    const held = pack.tier === "hot"
      ? chunks.hot.idsIn(pack.name, from)
      : await chunks.cold.idsIn(pack.name);
    // With its index gone, it may hold any chunk that has no other copy.
    if (!held) return catalog.chunks.withoutAnyCopy().size === 0;
    const lastCopies = await this.#withoutOtherCopy([...held], pack, from);
    if (lastCopies.length === 0) return true;

    const needed = await this.#neededAmong(lastCopies);
    const lost = new Set(catalog.chunks.lostAmong(needed));
    // Looked at again, since a client may have sent and committed one meanwhile.
    const unexplained = await this.#withoutOtherCopy(
      needed.filter((id) => !lost.has(id)),
      pack,
      from,
    );
    if (unexplained.length > 0) {
      throw catalog.foundCorrupt(`it would have removed needed chunks with ${pack.name}`);
    }
    // A copy in dead space is the last one after all. If it is damaged, nothing is lost with it.
    const count = lost.size;
    if (count > 0) await chunks[pack.tier].relist(catalog.packs.named(pack.name)!, lost);
    return lost.size === count;
  }

  /** Whether a mirror may lose a pack that holds these chunks. `has` tells which others it has. */
  async allowsOnMirror(held: ChunkId[], has: (pack: string) => boolean): Promise<boolean> {
    const { catalog, chunks } = this.needs;
    const lastCopies: ChunkId[] = [];
    for (let at = 0; at < held.length; at += PAGE_ROWS, await yieldIfDue()) {
      const page = new Set(held.slice(at, at + PAGE_ROWS));
      const known = new Map(catalog.chunks.find([...page]).values().map(({ n, id }) => [n, id]));
      const copies = catalog.cold.locate([...known.keys()]).filter(({ damaged, pack }) =>
        !damaged && has(pack)
      );
      for (const [pack, own] of Map.groupBy(copies, ({ pack }) => pack)) {
        const indexed = await chunks.cold.idsIn(pack);
        for (const { n } of own) if (indexed?.has(known.get(n)!)) page.delete(known.get(n)!);
      }
      // The catalog's word is enough to keep it.
      if (catalog.chunks.needed([...page]).length > 0) return false;
      lastCopies.push(...page);
    }
    return lastCopies.length === 0 || (await this.#neededAmong(lastCopies)).length === 0;
  }

  async #neededAmong(ids: ChunkId[]): Promise<ChunkId[]> {
    this.#replay ??= await this.needs.compactor.replay();
    await this.#replay.catchUp();
    const needed: ChunkId[] = [];
    for (let at = 0; at < ids.length; at += PAGE_ROWS, await yieldIfDue()) {
      needed.push(...this.#replay.catalog.chunks.needed(ids.slice(at, at + PAGE_ROWS)));
    }
    return needed;
  }

  async #withoutOtherCopy(ids: ChunkId[], { name }: Pack, from: number): Promise<ChunkId[]> {
    const { catalog, chunks } = this.needs;
    const unproven: ChunkId[] = [];
    for (let at = 0; at < ids.length; at += PAGE_ROWS, await yieldIfDue()) {
      const page = ids.slice(at, at + PAGE_ROWS);
      const known = catalog.chunks.find(page);
      const numbers = numbersOf([...known.values()]);
      const hot = catalog.hot.locate(numbers);
      const cold = Map.groupBy(catalog.cold.locate(numbers), ({ n }) => n);
      const indexes = new Map<string, Set<ChunkId> | undefined>();
      for (const { pack } of cold.values().flatMap((copies) => copies)) {
        if (pack !== name && !indexes.has(pack)) indexes.set(pack, await chunks.cold.idsIn(pack));
      }
      for (const id of page) {
        const n = known.get(id)?.n ?? -1;
        const raw = hot.get(n);
        const isCold = cold.get(n)?.some(({ pack, damaged }) =>
          !damaged && indexes.get(pack)?.has(id)
        );
        const isHot = (): boolean =>
          raw?.damaged === 0 && (raw.pack !== name || raw.offset < from) &&
          chunks.hot.holds(id, raw);
        if (!isCold && !isHot()) unproven.push(id);
      }
    }
    return unproven;
  }

  [Symbol.dispose](): void {
    this.#replay?.[Symbol.dispose]();
  }
}
