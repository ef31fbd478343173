import { KiB, MAX_CHUNK_BYTES, MiB } from "../../core/limits.ts";
import { awaitedLater, sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { readBackError } from "../base/disk.ts";
import type { ChunkFacts } from "../catalog/chunks.ts";
import type { BlockData } from "../formats/block.ts";
import type { IndexedChunk, PackBuilder } from "../formats/cold_pack.ts";
import type { StoreParts } from "../recovery/start.ts";
import { checkColdPack } from "../upkeep/pack_check.ts";
import { readGoodCopy } from "./chunk_store.ts";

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

const FIRST_USE = `SELECT d.path AS dir, e.name, p.offset FROM parts p
  CROSS JOIN versions v ON v.id = p.version CROSS JOIN entries e ON e.id = v.entry
  CROSS JOIN dirs d ON d.id = e.dir WHERE p.chunk = ? LIMIT 1`;

/** On a small disk packs are smaller, so that the reserve always has room to rewrite one. */
export function packBytes({ offSite, space }: StoreParts): number {
  return offSite ? PACK_BYTES : Math.min(PACK_BYTES, space.reserve() / 4);
}

interface PackedBlock extends BlockData {
  compressed: boolean;
  chunks: IndexedChunk[];
}

/** Gives chunks a new cold copy. It keeps its memory between groups, so use one for a whole run. */
export class ColdWriter {
  #packMemory?: Uint8Array;
  readonly #blockMemory: ArrayBuffer[] = [];

  constructor(private readonly parts: StoreParts) {}

  /**
   * Blocks, pack, catalog, read back. When it returns, each chunk that could be read has a checked
   * cold copy, and any older cold copy of it is unlisted.
   */
  async write(group: number[]): Promise<void> {
    const { cold, disk, now, offSite } = this.parts;
    const { PackBuilder } = await import("../formats/cold_pack.ts");
    // On a nearly full disk, small packs still fit, and each one frees room for the next.
    const limit = Math.min(
      packBytes(this.parts),
      offSite ? Infinity : Math.max(disk.space().free / 4, 64 * KiB),
    );
    const memory = this.#packMemory ??= new Uint8Array(PACK_BYTES + SLACK_BYTES);
    let builder: PackBuilder | undefined;
    const finishPack = async (pack: PackBuilder): Promise<void> => {
      const name = await cold.add(await pack.finish(), pack.index);
      if (!await checkColdPack(this.parts, name)) throw readBackError(name);
      builder = undefined;
    };
    const chunks = await this.#inPathOrder(group);
    for await (const block of this.#packedBlocks(chunks, Math.min(BLOCK_BYTES, limit))) {
      builder ??= new PackBuilder(memory, now());
      const bytes = new Uint8Array(block.memory, 0, block.length);
      await builder.addBlock(bytes, block.compressed, block.chunks);
      this.#blockMemory.push(block.memory);
      if (builder.length >= limit) await finishPack(builder);
    }
    if (builder) await finishPack(builder);
  }

  /** The order of a listing, so that a restore walks through each block once. */
  async #inPathOrder(group: number[]): Promise<ChunkFacts[]> {
    const { chunks, db } = this.parts;
    const placed: { key: string; offset: number; chunk: ChunkFacts }[] = [];
    for (const n of group) {
      if (sliceIsOver()) await yieldIfDue();
      const chunk = chunks.describe(n);
      const use = db.get<{ dir: string; name: string; offset: number }>(FIRST_USE, n);
      // A draft has no path yet. Its chunks keep the order in which they came.
      const key = use ? `${use.dir}\0${use.name}` : "";
      if (chunk) placed.push({ key, offset: use?.offset ?? n, chunk });
    }
    placed.sort((a, b) => a.key < b.key ? -1 : a.key > b.key ? 1 : a.offset - b.offset);
    return placed.map(({ chunk }) => chunk);
  }

  /** Reads the next block while the ones before it are compressed. */
  async *#packedBlocks(chunks: ChunkFacts[], blockBytes: number): AsyncGenerator<PackedBlock> {
    const { compressor, stopped } = this.parts;
    const running: Promise<PackedBlock>[] = [];
    try {
      for (let next = 0; next < chunks.length;) {
        stopped.throwIfAborted();
        const memory = this.#blockMemory.pop() ?? new ArrayBuffer(MAX_CHUNK_BYTES);
        const listed: IndexedChunk[] = [];
        let length = 0;
        for (; next < chunks.length && listed.length < BLOCK_CHUNKS; next++) {
          const { id, size, crc } = chunks[next];
          if (length > 0 && length + size > blockBytes) break;
          if (sliceIsOver()) await yieldIfDue();
          const into = new Uint8Array(memory, length, size);
          if (!await readGoodCopy(this.parts, chunks[next], into)) continue;
          listed.push([id, size, crc!]);
          length += size;
        }
        if (length === 0) continue;
        if (running.length === compressor.lanes) await running[0];
        const packed = compressor.compress({ memory, length })
          .then((job) => ({ ...job, compressed: job.length < length, chunks: listed }));
        running.push(awaitedLater(packed));
        if (running.length > compressor.lanes) yield await running.shift()!;
      }
      while (running.length > 0) yield await running.shift()!;
    } finally {
      await Promise.allSettled(running);
    }
  }
}
