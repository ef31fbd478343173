/** A backup held in memory, which may say things that no honest server would. */
import { hash } from "node:crypto";
import { PLAIN_CODEC } from "../../../lib/client/content/codec.ts";
import type { FileSystem } from "../../../lib/client/fs/file_system.ts";
import { restore, type RestoreRequest } from "../../../lib/client/restore/restore.ts";
import type { ChunkId, ChunkRef } from "../../../lib/core/chunks.ts";
import type { TreePath } from "../../../lib/core/paths.ts";
import type { Entry } from "../../../lib/core/protocol.ts";

export const MTIME = Date.UTC(2020, 1, 2, 3, 4, 5, 678);
const CHUNK_BYTES = 1024 * 1024;
const PAGE_LENGTH = 700;

/** The folder is called `r`. Entries are listed in the order in which they were added. */
export class ScriptedBackup {
  readonly listed: Entry[] = [];
  readonly stored = new Map<string, Uint8Array>();
  readonly requests: ChunkId[][] = [];
  readonly self = entryOf("r", { kind: "directory", mode: 0o750 });
  /** Called before each request for chunks is answered. */
  beforeRead = (): void => {};
  /** Stands in for the local file system. */
  disk?: FileSystem;

  file(path: string, content: string | Uint8Array, more: Partial<Entry> = {}): Entry {
    const bytes = typeof content === "string" ? new TextEncoder().encode(content) : content;
    const chunks: ChunkRef[] = [];
    for (let at = 0; at < bytes.length; at += CHUNK_BYTES) {
      const piece = bytes.subarray(at, at + CHUNK_BYTES);
      const id = hash("sha256", piece) as ChunkId;
      this.stored.set(id, piece);
      chunks.push([id, piece.length]);
    }
    const etag = hash("sha256", chunks.map(([id]) => id).join(""));
    return this.#add(path, { mode: 0o644, size: bytes.length, etag, chunks, ...more });
  }

  directory(path: string, more: Partial<Entry> = {}): Entry {
    return this.#add(path, { kind: "directory", mode: 0o755, ...more });
  }

  symlink(path: string, target: string, more: Partial<Entry> = {}): Entry {
    return this.#add(path, { kind: "symlink", target, ...more });
  }

  #add(path: string, fields: Partial<Entry>): Entry {
    const entry = entryOf(path, fields);
    this.listed.push(entry);
    return entry;
  }

  async *entries() {
    for (let at = 0; at === 0 || at < this.listed.length; at += PAGE_LENGTH) {
      yield { at: "", self: this.self, entries: this.listed.slice(at, at + PAGE_LENGTH) };
    }
  }

  async *chunkList({ chunks }: Entry) {
    for (let at = 0; at < chunks!.length; at += 3) yield chunks!.slice(at, at + 3);
  }

  async readChunks(ids: ChunkId[]) {
    this.beforeRead();
    this.requests.push(ids);
    return await ids.map((id) => ({ id, bytes: this.stored.get(id) ?? new Uint8Array() }));
  }

  /** Gives the counts, and all that was said. */
  async restoreTo(target: string, more: Partial<RestoreRequest> = {}) {
    const lines: string[] = [];
    const display = { expect() {}, advance() {}, log: (line: string) => void lines.push(line) };
    const request = { remote: "r" as TreePath, target, ...more };
    const source = { api: this, codec: PLAIN_CODEC, signal: new AbortController().signal };
    const counts = await restore(source, request, display, this.disk);
    return { ...counts, said: lines.join("\n") };
  }
}

function entryOf(path: string, fields: Partial<Entry>): Entry {
  const time = new Date(MTIME).toISOString();
  return {
    path: path as TreePath,
    kind: "file",
    size: 0,
    mtime: time,
    backedUpAt: time,
    tier: "hot",
    etag: null,
    version: 1,
    synced: true,
    ...fields,
  };
}
