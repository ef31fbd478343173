/**
 * How files become what the server stores, and back.
 *
 * On the way in, `read_file.ts` cuts a file into chunks and has the codec encode each, and
 * `upload.ts` sends those that the server lacks and then commits the names. On the way out,
 * `download.ts` checks a version's chunk list against its ETag, fetches the chunks in batches and
 * has the codec check and decode each. Only the codec knows how a chunk's id and stored bytes
 * follow from its plain bytes. Paths pass through it in `Api`, so all else sees plain names.
 */
import { type Chunk, type ChunkId, chunkIdOf } from "../../core/chunks.ts";
import type { PathCodec } from "../remote/api.ts";

/** A stored chunk is as long as the plain one, since offsets in a file come from its chunk list. */
export interface ChunkCodec {
  /** The result may be a view of `plain`. Equal bytes must give equal chunks. */
  encode(plain: Uint8Array): Chunk;
  /** Nothing if the bytes are not that chunk. The result may be a view of `stored`. */
  decode(stored: Uint8Array, id: ChunkId): Uint8Array | undefined;
  /** Whether local bytes are the content of that chunk. */
  matches(plain: Uint8Array, id: ChunkId): boolean;
}

export interface Codec extends ChunkCodec, PathCodec {}

/** Stores names and bytes as they are. */
export const PLAIN_CODEC: Codec = {
  encode: (plain) => ({ id: chunkIdOf(plain), bytes: plain }),
  decode: (stored, id) => chunkIdOf(stored) === id ? stored : undefined,
  matches: (plain, id) => chunkIdOf(plain) === id,
  encodePath: (path) => path,
  decodePath: (path) => path,
};
