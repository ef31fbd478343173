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
import type { Inspection, RepairingBackend } from "./with_parity.ts";

const SEALED = ".enc";
/** Headers remembered, each of which saves a request. */
const MAX_SEALS = 10_000;
/** A range that starts this early is fetched together with the header. */
const NEAR_START_BYTES = MiB / 4;

const isSealed = (name: string): boolean => name.endsWith(SEALED);
const plainName = (name: string): string => name.slice(0, -SEALED.length);

/** The encrypted objects of a listing, by their plain names and sizes. */
export function openedSizes(listed: Map<string, number>): Map<string, number> {
  const sealed = [...listed].filter(([name]) => isSealed(name));
  return new Map(sealed.map(([name, size]) => [plainName(name), openedSize(size)]));
}

/** Encrypts all that goes into a backend. Names and sizes are those of the plain objects. */
export function encrypted(backend: RepairingBackend, master: Uint8Array): RepairingBackend {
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

  const inspect = async (name: string): Promise<Inspection> => {
    const inspection = await backend.inspect(name + SEALED);
    seals.delete(name);
    return { ...inspection, size: openedSize(inspection.size) };
  };

  return {
    list: () => backend.list().then(openedSizes),

    async put(name, bytes) {
      const sealed = await seal(master, name, bytes);
      seals.delete(name);
      await backend.put(name + SEALED, sealed);
      freeNow(sealed);
    },

    async get(name, offset, length) {
      try {
        return await get(name, offset, length);
      } catch (error) {
        // A flipped bit in the header looks like any of these.
        if (!hasCode(error, "damaged", "wrong-key", "newer-format")) throw error;
        using inspection = backend.mayRepair(name + SEALED) ? await inspect(name) : undefined;
        seals.delete(name);
        if (inspection?.state === "whole") return await get(name, offset, length);
        // Nothing else proves a format number.
        throw error.code === "newer-format" ? notAuthentic(name) : error;
      }
    },
    inspect,
    mayRepair: (name) => backend.mayRepair(name + SEALED),
    unprotected: () => backend.unprotected().filter(isSealed).map(plainName),

    remove(name) {
      seals.delete(name);
      return backend.remove(name + SEALED);
    },

    forget: (name) => void seals.delete(name),
  };
}
