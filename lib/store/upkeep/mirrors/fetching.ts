/**
 * The way back from the mirrors. It unlists packs that are nowhere, searches the mirrors' other packs
 * for chunks that are lost, and brings home what only mirrors have whole.
 */
import { yieldIfDue } from "../../../core/scheduling.ts";
import { PAGE_ROWS } from "../../../system/sqlite.ts";
import type { MirrorContents } from "../../backends/mirror_contents.ts";
import type { Runtime } from "../../base/jobs.ts";
import type { Catalog } from "../../catalog/catalog.ts";
import type { Pack } from "../../catalog/packs.ts";
import type { ChunkStore } from "../../chunks/chunk_store.ts";
import type { PackCopies } from "../../chunks/pack_copies.ts";
import type { PackIndex } from "../../formats/cold_pack.ts";
import { releasePruned, relistLostChunks } from "../collecting.ts";
import { indexOn } from "./pack_indexes.ts";

interface Needs extends Pick<Runtime, "stopped"> {
  catalog: Catalog;
  chunks: ChunkStore;
  packCopies: PackCopies;
}

/** Runs work while nothing else changes which packs are listed. */
type Alone = (work: () => Promise<void>) => Promise<void>;

export class Fetcher {
  /** Packs that the catalog lacks and whose index no mirror could give. */
  readonly unreadable = new Set<string>();
  /** The packs that have been looked into or tried, since the mirror changed or more was lost. */
  #done = new WeakMap<MirrorContents, Set<string>>();
  #lostCount = 0;

  constructor(private readonly needs: Needs) {}

  startOver(): void {
    this.#done = new WeakMap();
  }

  /** The listed packs that are neither local nor in the cold store. */
  homeless(): Pack[] {
    const { catalog, packCopies } = this.needs;
    return catalog.packs.all().filter(({ name, size, tier }) =>
      tier === "cold" && size > 0 && !packCopies.mayBeHome(name)
    );
  }

  /** Makes the catalog list what can be had, and no more. It reads indexes, never blocks. */
  async search(alone: Alone = (work) => work()): Promise<void> {
    const { catalog, chunks, packCopies: { mirrors }, stopped } = this.needs;
    if (this.homeless().length === 0 && catalog.chunks.lostCount() === 0) return;
    await Promise.all(mirrors.filter(({ problem }) => !problem).map((mirror) => mirror.tryOpen()));
    const nowhere = (): Pack[] =>
      this.homeless().filter(({ name }) =>
        !mirrors.some(({ contents }) => contents?.sizes.has(name))
      );
    if (nowhere().length > 0) {
      await alone(async () => {
        for (const { name } of nowhere()) await chunks.cold.remove(name);
        // A power cut can take the catalog back to before a pack was rightly removed.
        await releasePruned(this.needs);
        await relistLostChunks(this.needs, catalog.packs.withDeadSpace());
      });
    }
    if (catalog.chunks.lostCount() > this.#lostCount) this.startOver();
    this.#lostCount = catalog.chunks.lostCount();
    for (const mirror of mirrors) {
      const { contents } = mirror;
      for (const name of contents?.packNames() ?? []) {
        stopped.throwIfAborted();
        if (catalog.chunks.lostCount() === 0) break;
        if (catalog.packs.named(name) || this.#doneIn(contents!).has(`index ${name}`)) continue;
        const found = await indexOn(mirror, name).catch((error) =>
          mirror.place.isColdStore ? Promise.reject(error) : null
        );
        if (found === null) break;
        if (!found) this.unreadable.add(name);
        else if (await this.#holdsLost(found.index)) {
          await alone(() => chunks.cold.adopt(name, found.size, found.index));
        }
        if (found) this.unreadable.delete(name);
        this.#doneIn(contents!).add(`index ${name}`);
      }
    }
    this.#lostCount = catalog.chunks.lostCount();
  }

  async #holdsLost({ blocks }: PackIndex): Promise<boolean> {
    const ids = blocks.flatMap(({ chunks }) => chunks.map(([id]) => id));
    for (let at = 0; at < ids.length; at += PAGE_ROWS, await yieldIfDue()) {
      if (this.needs.catalog.chunks.lostAmong(ids.slice(at, at + PAGE_ROWS)).length > 0) {
        return true;
      }
    }
    return false;
  }

  /** Heals each homeless or damaged pack that a mirror has, once for each disk that has it. */
  async heal(): Promise<void> {
    const { catalog, chunks, packCopies, stopped } = this.needs;
    const damaged = catalog.cold.hasDamaged() ? catalog.packs.needingRewrite("cold") : [];
    for (const { name } of [...this.homeless(), ...damaged]) {
      stopped.throwIfAborted();
      const untried = packCopies.mirrors.flatMap(({ contents }) =>
        contents?.sizes.has(name) && !this.#doneIn(contents).has(name) ? contents : []
      );
      if (untried.length === 0 || !catalog.packs.named(name)) continue;
      const isWhole = await packCopies.heal(name);
      if (!isWhole || catalog.packs.named(name)?.needsRewrite) {
        await chunks.cold.check(name);
        chunks.cleanupNeeded.emit();
      }
      for (const contents of untried) this.#doneIn(contents).add(name);
    }
  }

  #doneIn(contents: MirrorContents): Set<string> {
    if (!this.#done.has(contents)) this.#done.set(contents, new Set());
    return this.#done.get(contents)!;
  }
}
