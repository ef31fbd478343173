import { BatchBuffer } from "../../core/buffers.ts";
import type { ChunkId } from "../../core/chunks.ts";
import { LarderError } from "../../core/errors.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import { readGoodCopy } from "../chunks/chunk_store.ts";
import type { StoreParts } from "../recovery/start.ts";
import type { Rewarmer } from "../upkeep/rewarmer.ts";

/** One version, which stays readable until this is disposed. Reads must not overlap. */
export interface OpenFile extends Disposable {
  /** Checked pieces of a range. Each is valid only until the next one is asked for. */
  read(start: number, end: number): AsyncGenerator<Uint8Array>;
}

/** The one way out. */
export class Reader {
  constructor(private readonly parts: StoreParts, private readonly rewarmer: Rewarmer) {}

  /** With `rewarm`, reading counts as use: it keeps the file hot, or makes it so. */
  open(entry: Entry, { rewarm }: { rewarm: boolean }): OpenFile {
    const hold = this.parts.versionHolds.take(entry.version);
    return {
      read: (start, end) => this.#read(entry, start, end, rewarm),
      [Symbol.dispose]: () => hold[Symbol.dispose](),
    };
  }

  /** 0 for a chunk that does not exist for this scope. */
  chunkSizes(scope: TreePath, ids: ChunkId[]): number[] {
    const found = this.parts.chunks.findAllWithin(scope, ids);
    return ids.map((id) => found.get(id)?.size ?? 0);
  }

  /** Fills `into`, which has the chunk's size. False if no copy is good. It never rewarms. */
  async readChunk(id: ChunkId, into: Uint8Array): Promise<boolean> {
    const chunk = this.parts.chunks.find(id);
    return chunk?.size === into.length && await readGoodCopy(this.parts, chunk, into);
  }

  async *#read(entry: Entry, at: number, end: number, rewarm: boolean): AsyncGenerator<Uint8Array> {
    using buffer = new BatchBuffer();
    for (; at < end; await yieldIfDue()) {
      const part = this.parts.chunks.partAt(entry.version, at);
      if (!part) throw damaged(entry, at);
      const bytes = buffer.bytes.subarray(0, part.size);
      if (!await readGoodCopy(this.parts, part, bytes)) throw damaged(entry, at);
      if (rewarm) this.rewarmer.noteUse(entry);
      yield bytes.subarray(at - part.offset, Math.min(part.size, end - part.offset));
      at = part.offset + part.size;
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
