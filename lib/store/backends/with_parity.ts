/**
 * Keeps parity beside each object, as `NAME.parity`, and repairs objects from it. Parity is written
 * after its object and removed before it. A crash may leave an object without parity, which the
 * scrub makes up for, but never one with the parity of other bytes.
 */
import { Buffer } from "node:buffer";
import { LRUCache } from "lru-cache";
import { freeNow } from "../../core/buffers.ts";
import { causeOf } from "../../core/errors.ts";
import { MINUTE } from "../../core/limits.ts";
import { Locks } from "../../core/scheduling.ts";
import { counted } from "../../core/text.ts";
import type { Repairs } from "../base/coordination.ts";
import { SECTOR_BYTES } from "../base/disk.ts";
import { parityOf, parseParity, repairWithParity } from "../formats/parity.ts";
import { type Backend, unlessDamaged } from "./backend.ts";

const SUFFIX = ".parity";
/** An object that fails more reads than this is taken to be gone, not to have bad sectors. */
const MAX_FAILED_READS = 64;
/** Repaired objects that could not be written back, as on a full disk, are read from memory. */
const MAX_UNWRITTEN = 2;
/** Each try reads the whole object, so reads do not ask again for a hopeless one this soon. */
const HOPELESS = { max: 1000, ttl: 10 * MINUTE };

export interface RepairingBackend extends Backend {
  /** Reads a whole object against its parity, and repairs it as far as that reaches. */
  inspect(name: string): Promise<Inspection>;
  /** For after a failed read: whether `inspect` has a chance of helping. */
  mayRepair(name: string): boolean;
  /** The listed objects that have no parity. */
  unprotected(): string[];
}

/** Until it is disposed of, reads of the object get the very bytes that were inspected. */
export interface Inspection extends Disposable {
  /** `unknown` if there is no parity to judge by. */
  state: "whole" | "damaged" | "unknown";
  size: number;
  /** Writes the parity if it is missing or wrong. Call it only once the content has been proven. */
  protect(): Promise<void>;
}

export function withParity(backend: Backend, repairs: Repairs): RepairingBackend {
  /** Of objects and parity alike. */
  let sizes = new Map<string, number>();
  /** Those whose last write failed, and which may or may not be there. */
  const unconfirmed = new Set<string>();
  const inspected = new Map<string, Uint8Array>();
  const unwritten = new LRUCache<string, Uint8Array>({ max: MAX_UNWRITTEN });
  const hopeless = new LRUCache<string, true>(HOPELESS);
  const locks = new Locks();

  async function put(name: string, bytes: Uint8Array): Promise<void> {
    // Before the answer, which may be lost though the object has arrived.
    sizes.set(name, bytes.length);
    unconfirmed.add(name);
    await backend.put(name, bytes);
    unconfirmed.delete(name);
  }

  async function remove(name: string): Promise<void> {
    for (const cache of [inspected, unwritten, hopeless]) cache.delete(name);
    await backend.remove(name);
    sizes.delete(name);
    unconfirmed.delete(name);
  }

  /** With zeros for what cannot be read. */
  async function readAll(name: string, length: number): Promise<Uint8Array> {
    const whole = length > 0 ? await unlessDamaged(backend.get(name, 0, length)) : undefined;
    if (whole?.length === length) return whole;
    const bytes = new Uint8Array(length);
    let failures = 0;
    async function fillByHalves(start: number, end: number): Promise<void> {
      const middle = start + Math.ceil((end - start) / SECTOR_BYTES / 2) * SECTOR_BYTES;
      for (const [from, to] of middle < end ? [[start, middle], [middle, end]] : []) {
        if (failures === MAX_FAILED_READS) return;
        const piece = await unlessDamaged(backend.get(name, from, to - from));
        if (piece) bytes.set(piece, from);
        else if (++failures < MAX_FAILED_READS) await fillByHalves(from, to);
      }
    }
    if (whole) bytes.set(whole);
    else await fillByHalves(0, length);
    return bytes;
  }

  async function writeBack(name: string, bytes: Uint8Array, sectors: number): Promise<void> {
    const line = `Repaired ${counted(sectors, "sector")} of ${name} from its parity`;
    try {
      await put(name, bytes);
      unwritten.delete(name);
      repairs.report(`${line}.`);
    } catch (error) {
      unwritten.set(name, new Uint8Array(bytes));
      repairs.report(`${line}, but only in memory: ${causeOf(error)}`);
    }
  }

  async function inspect(name: string): Promise<Inspection> {
    using _lock = await locks.take([name]);
    const stored = await readAll(name + SUFFIX, sizes.get(name + SUFFIX) ?? 0);
    const wasWritten = stored.length > 0 && !unconfirmed.has(name + SUFFIX);
    const parity = parseParity(name, stored);
    const bytes = await readAll(name, parity?.length ?? sizes.get(name) ?? 0);
    const { repaired, lost } = parity
      ? await repairWithParity(bytes, parity)
      : { repaired: 0, lost: 0 };
    const hasWrongSize = parity && lost === 0 && sizes.get(name) !== bytes.length;
    if (repaired > 0 || hasWrongSize) await writeBack(name, bytes, repaired);
    if (parity && lost === 0) hopeless.delete(name);
    else hopeless.set(name, true);
    inspected.set(name, bytes);
    return {
      state: !parity ? "unknown" : lost > 0 ? "damaged" : "whole",
      size: bytes.length,
      async protect() {
        const right = await parityOf(name, bytes);
        using _lock = await locks.take([name]);
        // The object may have been removed or replaced meanwhile.
        if (inspected.get(name) !== bytes || lost > 0 || Buffer.compare(right, stored) === 0) {
          return;
        }
        await put(name + SUFFIX, right);
        hopeless.delete(name);
        if (wasWritten) repairs.report(`Wrote the damaged parity of ${name} anew.`);
      },
      [Symbol.dispose]() {
        if (inspected.get(name) === bytes) inspected.delete(name);
        freeNow(bytes);
      },
    };
  }

  return {
    inspect,
    mayRepair: (name) => sizes.has(name + SUFFIX) && !hopeless.has(name),
    unprotected: () =>
      [...sizes.keys()].filter((name) => !name.endsWith(SUFFIX) && !sizes.has(name + SUFFIX)),

    async list() {
      const before = new Map(sizes);
      const listed = new Map(await backend.list());
      // What was written while the listing was under way may not be in it.
      for (const [name, size] of sizes) if (before.get(name) !== size) listed.set(name, size);
      sizes = listed;
      return new Map([...listed].filter(([name]) => !name.endsWith(SUFFIX)));
    },

    async put(name, bytes) {
      const parity = await parityOf(name, bytes);
      using _lock = await locks.take([name]);
      if (sizes.has(name + SUFFIX)) await remove(name + SUFFIX);
      for (const cache of [inspected, unwritten, hopeless]) cache.delete(name);
      await put(name, bytes);
      await put(name + SUFFIX, parity);
    },

    get(name, offset, length) {
      const bytes = inspected.get(name) ?? unwritten.get(name);
      if (!bytes) return backend.get(name, offset, length);
      return Promise.resolve(new Uint8Array(bytes.subarray(offset, offset + length)));
    },

    async remove(name) {
      using _lock = await locks.take([name]);
      await remove(name + SUFFIX);
      await remove(name);
    },
  };
}
