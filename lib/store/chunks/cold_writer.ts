import { inBatches } from "../../core/batch.ts";
import { sizeOfAll } from "../../core/chunks.ts";
import { KiB, MAX_CHUNK_BYTES, MiB } from "../../core/limits.ts";
import { awaitedLater } from "../../core/scheduling.ts";
import { type Workers, workersOf } from "../../system/workers.ts";
import { readBackError } from "../base/disk.ts";
import type { Runtime } from "../base/jobs.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { StoredChunk } from "../catalog/chunks.ts";
import type { BlockData } from "../formats/block.ts";
import type { IndexedChunk, PackBuilder } from "../formats/cold_pack.ts";
import type { ChunkStore } from "./chunk_store.ts";

/** Big enough to compress well across files, small enough to unpack in about 10 ms. */
const BLOCK_BYTES = 4 * MiB;
const BLOCK_CHUNKS = 1024;
/** A pack is built in memory, and is closed once it has this size. */
export const PACK_BYTES = 32 * MiB;
/** The most that one call takes, which bounds a pack's index and the time until space is back. */
export const GROUP_CHUNKS = 16_384;
export const GROUP_BYTES = 512 * MiB;
/** Room for the block that crosses the limit, the index and the ZIP's directory. */
const SLACK_BYTES = MAX_CHUNK_BYTES + 2 * MiB;

/** Gives each block back compressed, if that is shorter. */
export type BlockCompressor = Workers<BlockData, BlockData>;

/** Each worker holds some 50 MB, so few run. */
export function newCompressor(): BlockCompressor {
  return workersOf(new URL("./compress_worker.ts", import.meta.url), 2);
}

interface Needs extends Pick<Runtime, "now" | "stopped"> {
  catalog: Pick<Catalog, "chunks">;
  chunks: Pick<ChunkStore, "readGood" | "cold">;
  compressor: BlockCompressor;
  space: Pick<Space, "free" | "room" | "reserveBytes">;
}

interface PackedBlock extends BlockData {
  compressed: boolean;
  chunks: IndexedChunk[];
}

/** Gives chunks a new cold copy. It keeps its memory between groups, so use one for a whole run. */
export class ColdWriter {
  #packMemory?: Uint8Array;
  readonly #blockMemory: ArrayBuffer[] = [];

  constructor(private readonly needs: Needs) {}

  /** On a small disk packs are smaller, so that the reserve always has room to rewrite one. */
  get packBytes(): number {
    return Math.min(PACK_BYTES, this.needs.space.reserveBytes() / 4);
  }

  /** Then it makes small packs on purpose. */
  get isShortOfRoom(): boolean {
    return this.needs.space.room() <= 4 * this.packBytes;
  }

  /**
   * Blocks, pack, catalog, read back. When it returns, each chunk that could be read has a checked
   * cold copy, and any older cold copy of it is unlisted.
   */
  async write(group: number[]): Promise<void> {
    const { catalog, chunks: { cold }, now, space } = this.needs;
    const { PackBuilder } = await import("../formats/cold_pack.ts");
    // On a nearly full disk, small packs still fit, and each one frees room for the next.
    const limit = Math.min(this.packBytes, Math.max(space.free() / 4, 64 * KiB));
    const memory = this.#packMemory ??= new Uint8Array(PACK_BYTES + SLACK_BYTES);
    let builder: PackBuilder | undefined;
    const finishPack = async (pack: PackBuilder): Promise<void> => {
      const name = await cold.add(await pack.finish(), pack.index);
      if (!await cold.check(name)) throw readBackError(name);
      builder = undefined;
    };
    // In the order of a listing, so that a restore walks through each block once.
    const chunks = await catalog.chunks.inPathOrder(group);
    for await (const block of this.#packedBlocks(chunks, Math.min(BLOCK_BYTES, limit))) {
      builder ??= new PackBuilder(memory, now());
      const bytes = new Uint8Array(block.memory, 0, block.length);
      await builder.addBlock(bytes, block.compressed, block.chunks);
      this.#blockMemory.push(block.memory);
      if (builder.length >= limit) await finishPack(builder);
    }
    if (builder) await finishPack(builder);
  }

  /** Reads the next block while the ones before it are compressed. */
  async *#packedBlocks(all: StoredChunk[], blockBytes: number): AsyncGenerator<PackedBlock> {
    const { chunks, compressor, stopped } = this.needs;
    const running: Promise<PackedBlock>[] = [];
    try {
      for (const batch of inBatches(all, blockBytes, BLOCK_CHUNKS)) {
        stopped.throwIfAborted();
        const memory = this.#blockMemory.pop() ?? new ArrayBuffer(MAX_CHUNK_BYTES);
        const read = await chunks.readGood(batch, new Uint8Array(memory));
        const length = sizeOfAll(read);
        if (length === 0) continue;
        const listed = read.map(({ id, size, crc }): IndexedChunk => [id, size, crc!]);
        if (running.length === compressor.lanes) await running[0];
        const packed = compressor.run({ memory, length }, [memory])
          .then((data) => ({ ...data, compressed: data.length < length, chunks: listed }));
        running.push(awaitedLater(packed));
        if (running.length > compressor.lanes) yield await running.shift()!;
      }
      while (running.length > 0) yield await running.shift()!;
    } finally {
      await Promise.allSettled(running);
    }
  }
}
