import { hash } from "node:crypto";

/** The SHA-256 of a chunk's bytes, in lower-case hex. */
export type ChunkId = string & { readonly brand: "ChunkId" };

export const CHUNK_ID_BYTES = 32;
export const CHUNK_ID_PATTERN = /^[0-9a-f]{64}$/;

export interface Chunk {
  id: ChunkId;
  bytes: Uint8Array;
}

/** One item of a chunk list. */
export type ChunkRef = [id: ChunkId, size: number];

export function chunkIdOf(bytes: Uint8Array): ChunkId {
  return hash("sha256", bytes) as ChunkId;
}

export function totalSize(chunks: ChunkRef[]): number {
  return chunks.reduce((sum, [, size]) => sum + size, 0);
}

export function sizeOfAll(items: { size: number }[]): number {
  return items.reduce((sum, { size }) => sum + size, 0);
}
