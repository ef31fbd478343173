/**
 * The life of a chunk. `put` appends it to a hot pack, syncs that, and lists the copy in the catalog.
 * A commit then makes a version use it. Once it is old enough, `ColdWriter` compresses it with its
 * neighbours into a block of a cold pack and reads that back. Once it is idle, the hot copy goes. A
 * `/download`, but no restore, copies it back. When its last version is pruned, its copies are
 * unlisted, and repacking gives their space back. `read` takes whichever copy passes its CRC, and
 * first tries to repair one that fails: a hot one from that CRC, and a cold one from its parity.
 */
import { crc32 } from "node:zlib";
import type { Chunk, ChunkId } from "../../core/chunks.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { Emitter, Holds } from "../base/coordination.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { numbersOf, type StoredChunk } from "../catalog/chunks.ts";
import type { ColdCopy } from "../catalog/cold_copies.ts";
import type { HotCopy } from "../catalog/hot_copies.ts";
import type { ColdTier } from "./cold_tier.ts";
import type { HotTier } from "./hot_tier.ts";

type Copy = HotCopy | ColdCopy;

export class ChunkStore {
  /** Chunks that an upload in this process counts on and has not yet put in a draft or version. */
  readonly heldChunks = new Holds<ChunkId>();
  /** Versions that are being read. Their chunks outlast a prune. */
  readonly heldVersions = new Holds<number>();
  /** Chunks have arrived, or have become hot again. */
  readonly written = new Emitter();
  /** A copy may have become free to remove. */
  readonly cleanupNeeded = new Emitter();

  constructor(
    readonly hot: HotTier,
    readonly cold: ColdTier,
    private readonly catalog: Pick<Catalog, "hot" | "cold" | "tryWrite">,
    private readonly now: () => number,
  ) {}

  /** Makes chunks durable. Their bytes are written at once, so they may be reused without waiting. */
  async put(chunks: Chunk[]): Promise<void> {
    await this.hot.append(chunks, this.now());
    this.written.emit();
  }

  /**
   * Lays chunks into a buffer, each after `gap` free bytes, and gives a view of each. That of a chunk
   * without a good copy is empty.
   */
  async read(chunks: StoredChunk[], into: Uint8Array, gap = 0): Promise<Uint8Array[]> {
    // Copies move while this waits. So these are only tried, and a failure says nothing.
    const likely = this.catalog.hot.locate(numbersOf(chunks));
    const views: Uint8Array[] = [];
    let end = 0;
    for (const chunk of chunks) {
      if (sliceIsOver()) await yieldIfDue();
      const bytes = into.subarray(end + gap, end + gap + chunk.size);
      const copy = likely.get(chunk.n);
      const isRead = copy?.damaged === 0 && this.hot.read(copy, bytes) &&
        crc32(bytes) === chunk.crc;
      const isGood = isRead || await this.#tryEachCopy(chunk, bytes);
      views.push(isGood ? bytes : bytes.subarray(0, 0));
      end += gap + views.at(-1)!.length;
    }
    return views;
  }

  /** Those of the chunks that can be read, end to end in the buffer. */
  async readGood(chunks: StoredChunk[], into: Uint8Array): Promise<(StoredChunk & Chunk)[]> {
    const views = await this.read(chunks, into);
    return chunks.flatMap((chunk, i) => views[i].length > 0 ? { ...chunk, bytes: views[i] } : []);
  }

  /** A copy that fails is marked as damaged. One so marked is still tried: a disk's fault may pass. */
  async #tryEachCopy(chunk: StoredChunk, into: Uint8Array): Promise<boolean> {
    const { hot, cold } = this.catalog;
    const { n, crc } = chunk;
    const judge = (isGood: boolean, copy: Copy, mark: (damaged: boolean) => void): boolean => {
      if (isGood === Boolean(copy.damaged)) {
        this.catalog.tryWrite(() => mark(!isGood));
        this.cleanupNeeded.emit();
      }
      return isGood;
    };
    const readCold = async (copy: ColdCopy): Promise<boolean> =>
      await this.cold.read(copy, into) && crc32(into) === crc;
    // Copies move while a cold read waits, so each try starts from the catalog again.
    for (const tried = new Set<number>();;) {
      const raw = hot.locate([n]).get(n);
      const markHot = (damaged: boolean): void => hot.setDamaged(n, raw!, damaged);
      if (raw && judge(this.hot.readOrRepair(chunk, raw, into), raw, markHot)) return true;
      const copy = cold.locate([n]).find(({ block }) => !tried.has(block));
      if (!copy) return false;
      tried.add(copy.block);
      const isGood = await readCold(copy) || (await this.cold.repair(copy) && await readCold(copy));
      if (judge(isGood, copy, (is) => cold.setDamaged([n], copy, is))) return true;
      this.cold.distrust(copy);
    }
  }
}
