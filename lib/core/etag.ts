import { createHash, type Hash, hash } from "node:crypto";
import type { ChunkId } from "./chunks.ts";

/** A file's ETag is the SHA-256, in hex, of its chunk ids in hex, one after the other. */
export function etagOf(chunks: ChunkId[]): string {
  return hash("sha256", chunks.join(""));
}

/** The same for a chunk list that comes in pieces. */
export class EtagBuilder {
  readonly #hash: Hash = createHash("sha256");

  add(chunks: ChunkId[]): this {
    this.#hash.update(chunks.join(""));
    return this;
  }

  finish(): string {
    return this.#hash.digest("hex");
  }
}
