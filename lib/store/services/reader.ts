import { LRUCache } from "lru-cache";
import { FRAME_HEADER_BYTES, writeFrameHeader } from "../../core/batch.ts";
import { BatchBuffer } from "../../core/buffers.ts";
import { type ChunkId, sizeOfAll } from "../../core/chunks.ts";
import { LarderError } from "../../core/errors.ts";
import { MINUTE } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { Emitter } from "../base/coordination.ts";
import type { ChunkIndex } from "../catalog/chunks.ts";
import type { Tree } from "../catalog/tree.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";

/** One version, which stays readable until this is disposed. Reads must not overlap. */
export interface OpenVersion extends Disposable {
  /** Checked pieces of a range. Each is valid only until the next one is asked for. */
  read(start: number, end: number): AsyncGenerator<Uint8Array>;
}

/** The one way out. Every chunk is checked before it leaves. */
export class Reader {
  /** A download has read from a version, which keeps it hot or makes it so. */
  readonly used = new Emitter<Entry>();
  /** A chunk's CRC-32 does not show that it is the right chunk. A video is read in many ranges. */
  readonly #checked = new LRUCache<number, true>({ max: 100, ttl: MINUTE });

  constructor(
    private readonly index: Pick<ChunkIndex, "find" | "ofVersion">,
    private readonly tree: Pick<Tree, "requireRightChunkList">,
    private readonly chunks: Pick<ChunkStore, "read" | "heldVersions">,
  ) {}

  /** With `rewarm`, reading counts as use. */
  open(entry: Entry, { rewarm }: { rewarm: boolean }): OpenVersion {
    const hold = this.chunks.heldVersions.take(entry.version);
    return {
      read: (start, end) => this.#read(entry, start, end, rewarm),
      [Symbol.dispose]: () => hold[Symbol.dispose](),
    };
  }

  /**
   * Chunks as a batch of the protocol. One that has no good copy, or does not exist for this scope,
   * is empty. `size` is the most that `writeTo` needs, and that gives what it took. It never rewarms.
   */
  prepareBatch(
    scope: TreePath,
    ids: ChunkId[],
  ): { size: number; writeTo(into: Uint8Array): Promise<number> } {
    const found = this.index.find(ids, scope);
    const wanted = ids.map((id) => found.get(id) ?? { n: -1, id, size: 0, crc: null });
    return {
      size: ids.length * FRAME_HEADER_BYTES + sizeOfAll(wanted),
      writeTo: async (into) => {
        const read = await this.chunks.read(wanted, into, FRAME_HEADER_BYTES);
        return ids.reduce(
          (at, id, i) => writeFrameHeader(into, at, id, read[i].length) + read[i].length,
          0,
        );
      },
    };
  }

  async *#read(entry: Entry, at: number, end: number, rewarm: boolean): AsyncGenerator<Uint8Array> {
    if (!this.#checked.has(entry.version)) await this.tree.requireRightChunkList(entry);
    this.#checked.set(entry.version, true);
    using buffer = new BatchBuffer();
    while (at < end) {
      const [chunk] = this.index.ofVersion(entry.version, at);
      const [bytes] = chunk ? await this.chunks.read([chunk], buffer.bytes) : [];
      if (!bytes?.length || chunk.offset > at) throw damaged(entry, at);
      if (rewarm) this.used.emit(entry);
      yield bytes.subarray(at - chunk.offset, Math.min(chunk.size, end - chunk.offset));
      at = chunk.offset + chunk.size;
    }
  }
}

function damaged(entry: Entry, at: number): LarderError {
  return new LarderError(
    "damaged",
    `Version ${entry.version} of ${quoted(entry.path)} is damaged on the server at byte ${at}.`,
    "The next pass of a client that still has the file repairs it. Other versions may be whole.",
  );
}
