import { LRUCache } from "lru-cache";
import { freeNow } from "../../core/buffers.ts";
import { hasCode } from "../../core/errors.ts";
import { MiB } from "../../core/limits.ts";
import {
  HEADER_BYTES,
  notAuthentic,
  openedSize,
  openSegments,
  readSealHeader,
  seal,
  SEALED_SEGMENT_BYTES,
  sealedSize,
  type SealHeader,
  SEGMENT_BYTES,
} from "../formats/sealing.ts";
import type { Backend } from "./backend.ts";

export const SEALED = ".enc";
/** Headers remembered, each of which saves a request. */
const MAX_SEALS = 10_000;
/** A range that starts this early is fetched together with the header. */
const NEAR_START_BYTES = MiB / 4;

/** Encrypts all that goes into a backend. Names and sizes are those of the plain objects. */
export function encrypted(backend: Backend, master: Uint8Array): Backend {
  const seals = new LRUCache<string, SealHeader>({ max: MAX_SEALS });

  const remember = (name: string, start: Uint8Array): SealHeader => {
    const found = readSealHeader(master, start, name);
    // A genuine object under another's name is no less a forgery.
    if (found.name !== name) throw notAuthentic(name);
    seals.set(name, found);
    return found;
  };

  const get = async (name: string, offset: number, length: number): Promise<Uint8Array> => {
    const first = Math.floor(offset / SEGMENT_BYTES);
    const start = HEADER_BYTES + first * SEALED_SEGMENT_BYTES;
    const end = HEADER_BYTES + Math.ceil((offset + length) / SEGMENT_BYTES) * SEALED_SEGMENT_BYTES;
    let found = seals.get(name);
    if (!found && offset > NEAR_START_BYTES) {
      found = remember(name, await backend.get(name + SEALED, 0, HEADER_BYTES));
    }
    const from = found ? start : 0;
    const fetched = await backend.get(name + SEALED, from, end - from);
    found ??= remember(name, fetched);
    if (from + fetched.length !== Math.min(end, sealedSize(found.length))) throw notAuthentic(name);
    const plain = await openSegments(found, first, fetched.subarray(start - from));
    freeNow(fetched);
    return plain.subarray(offset - first * SEGMENT_BYTES).subarray(0, length);
  };

  return {
    async list() {
      return new Map(
        [...await backend.list()].filter(([name]) => name.endsWith(SEALED))
          .map(([name, size]) => [name.slice(0, -SEALED.length), openedSize(size)]),
      );
    },

    async put(name, bytes) {
      const sealed = await seal(master, name, bytes);
      seals.delete(name);
      await backend.put(name + SEALED, sealed);
      freeNow(sealed);
    },

    get: (name, offset, length) =>
      get(name, offset, length).catch((error) => {
        if (hasCode(error, "damaged")) seals.delete(name);
        throw error;
      }),

    remove(name) {
      seals.delete(name);
      return backend.remove(name + SEALED);
    },

    forget: (name) => void seals.delete(name),
  };
}
