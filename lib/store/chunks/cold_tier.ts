import { setImmediate } from "node:timers";
import { LRUCache } from "lru-cache";
import { freeNow } from "../../core/buffers.ts";
import { type ChunkId, chunkIdOf } from "../../core/chunks.ts";
import { causeOf } from "../../core/errors.ts";
import { MiB, SECOND } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { unlessDamaged, unreadableObject } from "../backends/backend.ts";
import { Emitter, Holds } from "../base/coordination.ts";
import type { Runtime } from "../base/jobs.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { numbersOf } from "../catalog/chunks.ts";
import type { Block, ColdCopy } from "../catalog/cold_copies.ts";
import type { Pack } from "../catalog/packs.ts";
import { unpackBlock } from "../formats/block.ts";
import type { PackIndex } from "../formats/cold_pack.ts";
import { isPackName, nextPackName } from "../formats/file_names.ts";
import type { OnCopy } from "./hot_tier.ts";
import type { PackCopies } from "./pack_copies.ts";

/** Enough for a restore that weaves between a dozen packs to unpack each block once. */
const CACHE_BYTES = 48 * MiB;
/** A block's memory is given back when it has not been read for this long. */
const CACHE_MS = 15 * SECOND;
/** Those of four of the fullest packs. */
const MAX_REMEMBERED_IDS = 65_536;

interface Needs extends Runtime {
  backend: PackCopies;
  catalog: Pick<Catalog, "cold" | "packs" | "transaction" | "tryWrite" | "foundCorrupt">;
}

/** The cold tier: compressed blocks in packs that never change. */
export class ColdTier implements Disposable {
  /** A pack has been read back, or has gone. */
  readonly changed = new Emitter();
  /** Unpacked blocks. Readers of one block share one unpacking. */
  readonly #cache = new LRUCache<number, Uint8Array, Block>({
    maxSize: CACHE_BYTES,
    sizeCalculation: (bytes) => bytes.length || 1,
    ttl: CACHE_MS,
    ttlAutopurge: true,
    updateAgeOnGet: true,
    fetchMethod: (_block, _stale, { context }) => this.#loadBlock(context),
    ignoreFetchAbort: true,
    // Not at once: a reader that has just been given the bytes has yet to copy them.
    dispose: (bytes) => void setImmediate(() => freeNow(bytes)),
  });
  /** From the indexes that were read last, which are those that cooling is about to rely on. */
  readonly #ids = new LRUCache<string, Set<ChunkId>>({
    maxSize: MAX_REMEMBERED_IDS,
    sizeCalculation: (ids) => ids.size || 1,
  });
  readonly #reads = new Holds<string>();
  /** Packs whose upload failed. Their chunks are still where they came from. */
  readonly #unconfirmed = new Set<string>();
  #newestName = "";
  #recovery?: Promise<void>;

  constructor(private readonly needs: Needs) {}

  /**
   * Brings the catalog in line with the local packs, once. It reads indexes, never blocks. It must be
   * done before packs come or go. With mirrors, a pack that is not local stays listed.
   */
  recover(): Promise<void> {
    return this.#recovery ??= this.#recover().catch((error) => {
      this.#recovery = undefined;
      throw error;
    });
  }

  async #recover(): Promise<void> {
    const { backend, catalog, log } = this.needs;
    const sizes = await backend.list();
    const names = [...sizes.keys()].filter((name) => isPackName(name, "cold")).sort();
    const indexed = catalog.packs.sizes("cold");
    for (const [name, size] of indexed) {
      const actual = sizes.get(name);
      if (size === 0 || (actual === undefined && backend.mirrors.length === 0)) {
        catalog.cold.forgetPack(name);
        indexed.delete(name);
      } else if (actual !== undefined && actual < size && await this.#repair(name) !== size) {
        log(`The cold pack ${name} is shorter than it was.`);
        catalog.cold.setDamagedFrom(name, actual);
      }
    }
    for (const name of names.filter((name) => !indexed.has(name))) {
      const { index, size } = await this.#readOrRepairIndex(name, sizes.get(name)!);
      if (index) await catalog.cold.add(name, size, index);
      else if (this.#unconfirmed.has(name)) await backend.remove(name);
      else log(`The cold pack ${name} has a damaged index. It is left as it is, and not used.`);
    }
    this.#unconfirmed.clear();
    this.#newestName = [...names, ...indexed.keys()].sort().at(-1) ?? "";
  }

  /** Makes a pack durable, lists it as not yet checked, and gives its name. */
  async add(bytes: Uint8Array, index: PackIndex): Promise<string> {
    await this.recover();
    const name = this.#newestName = nextPackName(this.#newestName, "cold");
    try {
      await this.needs.backend.put(name, bytes);
    } catch (error) {
      // Perhaps only the answer was lost. A pack that nobody knows of would outlast a purge.
      this.#unconfirmed.add(name);
      this.#recovery = undefined;
      throw error;
    }
    try {
      await this.needs.catalog.cold.add(name, bytes.length, index);
    } catch (error) {
      // Its chunks are still where they came from, and the next try would only add a twin.
      await this.remove(name).catch(() => {});
      throw error;
    }
    return name;
  }

  /** Lists a pack that only mirrors have. Nothing else may add or remove packs meanwhile. */
  async adopt(name: string, size: number, index: PackIndex): Promise<void> {
    await this.recover();
    if (this.needs.catalog.packs.named(name)) return;
    if (name > this.#newestName) this.#newestName = name;
    try {
      await this.needs.catalog.cold.add(name, size, index);
    } catch (error) {
      this.#recovery = undefined;
      throw error;
    }
    this.changed.emit();
  }

  /** Fills `into` from a copy, unchecked. False if its block cannot be unpacked. */
  async read(copy: ColdCopy, into: Uint8Array): Promise<boolean> {
    const block = await this.#cache.fetch(copy.block, { context: copy });
    const bytes = block?.subarray(copy.within, copy.within + into.length) ?? [];
    into.set(bytes);
    return bytes.length === into.length;
  }

  /** For a copy that has failed its check. Gives whether another read of it is worth trying. */
  async repair(copy: ColdCopy): Promise<boolean> {
    this.distrust(copy);
    const size = await this.#repair(copy.pack);
    if (size === undefined) return false;
    this.distrust(copy);
    const index = await this.#readIndex(copy.pack, size);
    if (index) this.#requireListedAs(copy.pack, size, index, copy.block);
    return true;
  }

  /** Gives the pack's size if its parity shows it to be whole now. */
  async #repair(name: string): Promise<number | undefined> {
    if (!this.needs.backend.mayRepair(name)) return undefined;
    using inspection = await this.needs.backend.inspect(name);
    return inspection.state === "whole" ? inspection.size : undefined;
  }

  async #readOrRepairIndex(
    name: string,
    size: number,
  ): Promise<{ index?: PackIndex; size: number }> {
    const index = await this.#readIndex(name, size);
    const repaired = index ? undefined : await this.#repair(name);
    if (repaired === undefined) return { index, size };
    return { index: await this.#readIndex(name, repaired), size: repaired };
  }

  /** A pack's index has a checksum, so where the catalog differs from it, the catalog is wrong. */
  #requireListedAs(name: string, size: number, index: PackIndex, onlyBlock?: number): void {
    const { catalog } = this.needs;
    if (catalog.cold.agreesWith(name, size, index, onlyBlock)) return;
    throw catalog.foundCorrupt(`it differs from the index of ${name}`);
  }

  /** The chunks that a pack holds by its own account. Nothing if its index is beyond repair. */
  async idsIn(name: string): Promise<Set<ChunkId> | undefined> {
    const size = this.needs.catalog.packs.named(name)?.size;
    if (size && !this.#ids.has(name)) await this.#readOrRepairIndex(name, size);
    return size ? this.#ids.get(name) : undefined;
  }

  /** Listed packs without parity. `check` gives it to them. */
  unprotectedPacks(): string[] {
    const { backend, catalog } = this.needs;
    return backend.unprotected().filter((name) => catalog.packs.named(name));
  }

  /** Makes the next read of a block go to the pack. */
  distrust({ block, pack }: Pick<Block, "block" | "pack">): void {
    this.#cache.delete(block);
    this.needs.backend.forget?.(pack);
  }

  /** Reads and unpacks a block, past the cache. Nothing if that cannot be done. */
  async #loadBlock(block: Block): Promise<Uint8Array | undefined> {
    const stored = await unlessDamaged(this.#get(block.pack, block.offset, block.stored));
    if (!stored || !block.compressed) return stored;
    await yieldIfDue();
    const unpacked = unpackBlock(stored, block.size);
    freeNow(stored);
    return unpacked;
  }

  /** Nothing if it is damaged. */
  async #readIndex(name: string, size: number): Promise<PackIndex | undefined> {
    // Loading the ZIP library would slow every start, and few starts need it.
    const { readPackIndex } = await import("../formats/cold_pack.ts");
    const fetch = (at: number, length: number): Promise<Uint8Array> => this.#get(name, at, length);
    const index = await unlessDamaged(readPackIndex(name, size, fetch));
    const ids = index?.blocks.flatMap(({ chunks }) => chunks.map(([id]) => id));
    if (ids) this.#ids.set(name, new Set(ids));
    return index;
  }

  /**
   * The read-back, the scrub and `verify`. Repairs a pack from its parity, reads it against the
   * SHA-256 of its chunks, and then gives it parity if it lacks that. A copy that passes replaces
   * the older cold copies of its chunk. Gives whether all is well.
   */
  async check(name: string, onCopy?: OnCopy): Promise<boolean> {
    const { backend, catalog, log, now, stopped } = this.needs;
    if (!catalog.packs.named(name)?.size) return true;
    using inspection = await backend.inspect(name);
    // The catalog finds chunks without the index, but a rebuild could not.
    const index = await this.#readIndex(name, inspection.size);
    if (index) this.#requireListedAs(name, inspection.size, index);
    let allGood = true;
    for (const block of catalog.cold.blocksOf(name)) {
      stopped.throwIfAborted();
      // Housekeeping may have emptied or removed the pack meanwhile.
      if (catalog.cold.copiesIn(block.block).length === 0) continue;
      const bytes = await this.#loadBlock(block);
      await yieldIfDue();
      const { good = [], bad = [] } = Object.groupBy(
        catalog.cold.copiesIn(block.block),
        ({ id, size, within }) =>
          bytes && chunkIdOf(bytes.subarray(within, within + size)) === id ? "good" : "bad",
      );
      freeNow(bytes);
      // This write must not be lost: hot copies are dropped on the strength of it.
      catalog.transaction(() => {
        catalog.cold.setDamaged(numbersOf(good.filter(({ damaged }) => damaged)), block, false);
        catalog.cold.setDamaged(numbersOf(bad.filter(({ damaged }) => !damaged)), block, true);
        const copies = catalog.cold.locate(numbersOf(good));
        catalog.cold.drop(copies.filter((copy) => copy.block < block.block));
      });
      if (bad.length > 0) this.distrust(block);
      allGood &&= bad.length === 0;
      for (const { size } of good) await onCopy?.(size, true);
      for (const { size } of bad) await onCopy?.(size, false);
    }
    if (!catalog.packs.named(name)) return true;
    const isWhole = index !== undefined && inspection.state !== "damaged";
    catalog.tryWrite(() => {
      if (index) catalog.packs.setChecked(name, now());
      if (!isWhole) catalog.packs.markForRewrite(name);
    });
    // The next scrub tries again, and a full disk must not end this one.
    if (allGood && isWhole) {
      await inspection.protect().catch((error) => log(cannotProtect(name, error)));
    }
    this.changed.emit();
    return allGood && isWhole;
  }

  /** Lists copies in a pack's dead space again. Takes those that it found out of `wanted`. */
  async relist(pack: Pack, wanted: Set<ChunkId>): Promise<void> {
    const { index } = await this.#readOrRepairIndex(pack.name, pack.size);
    if (index) this.needs.catalog.cold.relist(pack, index, wanted);
  }

  /** The packs that exist, and that the catalog lacks because their index cannot be read. */
  async unreadablePacks(): Promise<string[]> {
    const indexed = this.needs.catalog.packs.sizes("cold");
    const names = [...(await this.needs.backend.list()).keys()];
    return names.filter((name) => isPackName(name, "cold") && !indexed.has(name));
  }

  /** Removes a pack: from the catalog, then, once its readers are done, from the backend. */
  async remove(name: string): Promise<void> {
    this.needs.catalog.cold.forgetPack(name);
    this.#ids.delete(name);
    this.changed.emit();
    await this.#reads.whenUnheld(name);
    try {
      await this.needs.backend.remove(name);
    } catch (error) {
      // Recovering again lists the pack anew, so that it is not left behind unknown.
      this.#recovery = undefined;
      throw error;
    }
  }

  async #get(name: string, offset: number, length: number): Promise<Uint8Array> {
    using _hold = this.#reads.take(name);
    const bytes = await this.needs.backend.get(name, offset, length);
    if (bytes.length < length) throw unreadableObject(name);
    return bytes;
  }

  [Symbol.dispose](): void {
    this.#cache.clear();
  }
}

function cannotProtect(name: string, error: unknown): string {
  return `Cannot write the parity of the cold pack ${name}: ${causeOf(error)}`;
}
