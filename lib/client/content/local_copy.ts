/** Finds out how much of a version a local file already holds, by content alone. */
import { BatchBuffer } from "../../core/buffers.ts";
import { chunkIdOf, type ChunkRef } from "../../core/chunks.ts";
import { EtagBuilder } from "../../core/etag.ts";
import type { Entry } from "../../core/protocol.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import type { ChunkSource } from "./download.ts";

export interface LocalCopy {
  /** Bytes at the start that match: a whole number of chunks. */
  matching: number;
  /** Whether those are all of the version. */
  isComplete: boolean;
}

/** Reads from the file's position until the first chunk that differs. */
export async function compareWithVersion(
  file: Deno.FsFile,
  entry: Entry,
  source: ChunkSource,
  signal: AbortSignal,
): Promise<LocalCopy> {
  using buffer = new BatchBuffer();
  const etag = new EtagBuilder();
  let matching = 0;
  for await (const chunks of source.chunkList(entry)) {
    for (const [id, size] of chunks) {
      await yieldIfDue();
      signal.throwIfAborted();
      const bytes = readUpTo(file, buffer.bytes.subarray(0, size));
      if (bytes.length !== size || chunkIdOf(bytes) !== id) return { matching, isComplete: false };
      etag.add([id]);
      matching += size;
    }
  }
  return { matching, isComplete: matching === entry.size && etag.finish() === entry.etag };
}

/** Whether the file holds this very chunk at the offset. Moves the file's position. */
export function holdsChunk(file: Deno.FsFile, [id, size]: ChunkRef, offset: number): boolean {
  using buffer = new BatchBuffer();
  file.seekSync(offset, Deno.SeekMode.Start);
  return chunkIdOf(readUpTo(file, buffer.bytes.subarray(0, size))) === id;
}

function readUpTo(file: Deno.FsFile, into: Uint8Array): Uint8Array {
  let length = 0;
  while (length < into.length) {
    const count = file.readSync(into.subarray(length));
    if (!count) break;
    length += count;
  }
  return into.subarray(0, length);
}
