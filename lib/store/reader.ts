import { crc32 } from "node:zlib";
import { BatchBuffer } from "../core/buffers.ts";
import type { ChunkId } from "../core/chunks.ts";
import { LarderError } from "../core/errors.ts";
import type { TreePath } from "../core/paths.ts";
import type { Entry } from "../core/protocol.ts";
import { quoted } from "../core/text.ts";
import { breathe } from "../core/turns.ts";
import { Holds } from "./holds.ts";
import type { StoreParts } from "./parts.ts";

/** One version, which stays readable until this is disposed. Reads must not overlap. */
export interface OpenFile extends Disposable {
  /** Checked pieces of a range. Each is valid only until the next one is asked for. */
  read(start: number, end: number): AsyncGenerator<Uint8Array>;
}

interface Part {
  offset: number;
  n: number;
  size: number;
}

const PART_AT = `SELECT p.offset, c.n, c.size FROM parts p JOIN chunks c ON c.n = p.chunk
  WHERE p.version = ? AND p.offset <= ? ORDER BY p.offset DESC LIMIT 1`;

/** The one way out. */
export class Reader {
  /** Versions that are being read. */
  readonly holds = new Holds<number>();

  constructor(private readonly parts: StoreParts) {}

  /** With `rewarm`, reading counts as use: it keeps the file hot, or makes it so. */
  open(entry: Entry, { rewarm }: { rewarm: boolean }): OpenFile {
    const hold = this.holds.take(entry.version);
    return {
      read: (start, end) => this.#read(entry, start, end, rewarm),
      [Symbol.dispose]: () => hold[Symbol.dispose](),
    };
  }

  /** 0 for a chunk that does not exist for this scope. */
  chunkSizes(scope: TreePath, ids: ChunkId[]): number[] {
    return ids.map((id) => this.parts.chunks.findWithin(scope, id)?.size ?? 0);
  }

  /** Fills `into`, which has the chunk's size. False if no copy is good. */
  async readChunk(id: ChunkId, into: Uint8Array): Promise<boolean> {
    const chunk = this.parts.chunks.find(id);
    return chunk?.size === into.length && await this.#readCopy(chunk.n, into);
  }

  async *#read(entry: Entry, at: number, end: number, rewarm: boolean): AsyncGenerator<Uint8Array> {
    const { chunks, db, note, now } = this.parts;
    using buffer = new BatchBuffer();
    for (; at < end; await breathe()) {
      const part = db.get<Part>(PART_AT, entry.version, at);
      if (!part || part.offset + part.size <= at) throw damaged(entry, at);
      const bytes = buffer.bytes.subarray(0, part.size);
      if (!await this.#readCopy(part.n, bytes)) throw damaged(entry, at);
      if (rewarm) note(() => chunks.touch(part.n, now()));
      yield bytes.subarray(at - part.offset, Math.min(part.size, end - part.offset));
      at = part.offset + part.size;
    }
  }

  #readCopy(n: number, into: Uint8Array): Promise<boolean> {
    const { db, hot, hotIndex, note } = this.parts;
    const copy = hotIndex.locate(n);
    if (!copy) return Promise.resolve(false);
    const good = hot.read(copy, into) &&
      crc32(into) === db.value<number>("SELECT crc FROM chunks WHERE n = ?", n);
    if (!good) note(() => hotIndex.setDamaged(n, true));
    return Promise.resolve(good);
  }
}

function damaged(entry: Entry, at: number): LarderError {
  return new LarderError(
    "damaged",
    `Version ${entry.version} of ${quoted(entry.path)} is damaged on the server at byte ${at}.`,
    "The next pass of a client that still has the file repairs it. Other versions may be whole.",
  );
}
