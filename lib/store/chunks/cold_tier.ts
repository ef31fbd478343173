import { freeNow } from "../../core/buffers.ts";
import { hasCode } from "../../core/errors.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { type Backend, unreadableObject } from "../backends/backend.ts";
import { Holds } from "../base/coordination.ts";
import type { Block, ColdCopies, ColdCopy } from "../catalog/cold_copies.ts";
import { unpackBlock } from "../formats/block.ts";
import type { PackIndex } from "../formats/cold_pack.ts";
import { isPackName, nextPackName } from "../formats/names.ts";
import { BlockCache } from "./block_cache.ts";

/** The cold tier: compressed blocks in packs that never change. */
export class ColdTier implements Disposable {
  readonly #cache = new BlockCache();
  readonly #reads = new Holds<string>();
  /** Packs whose upload failed. Their chunks are still where they came from. */
  readonly #unconfirmed = new Set<string>();
  #newestName = "";
  #recovery?: Promise<void>;

  constructor(
    private readonly backend: Backend,
    private readonly index: ColdCopies,
    private readonly log: (line: string) => void,
  ) {}

  /**
   * Brings the catalog in line with the packs that exist, once. It reads indexes, never blocks. A
   * start does this if it can reach the backend, and it must be done before packs come or go.
   */
  recover(): Promise<void> {
    return this.#recovery ??= this.#recover().catch((error) => {
      this.#recovery = undefined;
      throw error;
    });
  }

  async #recover(): Promise<void> {
    const { log } = this;
    const sizes = await this.backend.list();
    const names = [...sizes.keys()].filter((name) => isPackName(name, "zip")).sort();
    const indexed = this.index.packSizes();
    for (const [name, size] of indexed) {
      const actual = sizes.get(name);
      if (size === 0 || actual === undefined) {
        this.index.forgetPack(name);
        indexed.delete(name);
      } else if (actual < size) {
        log(`The cold pack ${name} is shorter than it was.`);
        this.index.setDamagedFrom(name, actual);
      }
    }
    for (const name of names.filter((name) => !indexed.has(name))) {
      const index = await this.readIndex(name, sizes.get(name)!);
      if (index) await this.index.add(name, sizes.get(name)!, index);
      else if (this.#unconfirmed.has(name)) await this.backend.remove(name);
      else log(`The cold pack ${name} has a damaged index. It is left as it is, and not used.`);
    }
    this.#unconfirmed.clear();
    this.#newestName = names.at(-1) ?? "";
  }

  /** Makes a pack durable, lists it as not yet checked, and gives its name. */
  async add(bytes: Uint8Array, index: PackIndex): Promise<string> {
    await this.recover();
    const name = this.#newestName = nextPackName([this.#newestName], "zip");
    try {
      await this.backend.put(name, bytes);
    } catch (error) {
      // Perhaps only the answer was lost. A pack that nobody knows of would outlast a purge.
      this.#unconfirmed.add(name);
      this.#recovery = undefined;
      throw error;
    }
    try {
      await this.index.add(name, bytes.length, index);
    } catch (error) {
      // Its chunks are still where they came from, and the next try would only add a twin.
      await this.remove(name).catch(() => {});
      throw error;
    }
    return name;
  }

  /** Fills `into` from a copy, unchecked. False if its block cannot be unpacked. */
  read(copy: ColdCopy, into: Uint8Array): Promise<boolean> {
    return this.#cache.copy(copy, into, () => this.loadBlock(copy));
  }

  /** Makes the next read of a block go to the pack. */
  distrust({ block, pack }: Pick<Block, "block" | "pack">): void {
    this.#cache.forget(block);
    this.backend.forget?.(pack);
  }

  /** Reads and unpacks a block, past the cache. Nothing if that cannot be done. */
  async loadBlock(block: Block): Promise<Uint8Array | undefined> {
    const stored = await unlessDamaged(this.#get(block.pack, block.offset, block.stored));
    if (!stored || !block.compressed) return stored;
    await yieldIfDue();
    const unpacked = unpackBlock(stored, block.size);
    freeNow(stored);
    return unpacked;
  }

  /** Nothing if it is damaged. */
  async readIndex(name: string, size: number): Promise<PackIndex | undefined> {
    // Loading the ZIP library would slow every start, and few starts need it.
    const { readPackIndex } = await import("../formats/cold_pack.ts");
    return unlessDamaged(readPackIndex(name, size, (at, length) => this.#get(name, at, length)));
  }

  /** Removes a pack: from the catalog, then, once its readers are done, from the backend. */
  async remove(name: string): Promise<void> {
    this.index.forgetPack(name);
    await this.#reads.released(name);
    try {
      await this.backend.remove(name);
    } catch (error) {
      // Recovering again lists the pack anew, so that it is not left behind unknown.
      this.#recovery = undefined;
      throw error;
    }
  }

  async #get(name: string, offset: number, length: number): Promise<Uint8Array> {
    using _hold = this.#reads.take(name);
    const bytes = await this.backend.get(name, offset, length);
    if (bytes.length < length) throw unreadableObject(name);
    return bytes;
  }

  [Symbol.dispose](): void {
    this.#cache[Symbol.dispose]();
  }
}

function unlessDamaged<Result>(work: Promise<Result>): Promise<Result | undefined> {
  return work.catch((error) => hasCode(error, "damaged") ? undefined : Promise.reject(error));
}
