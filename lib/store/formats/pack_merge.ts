/** Proves copies of a cold pack by their content, and makes one from the good blocks of several. */
import { freeNow } from "../../core/buffers.ts";
import { chunkIdOf } from "../../core/chunks.ts";
import { hasCode } from "../../core/errors.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { unpackBlock } from "./block.ts";
import { type PackIndex, readPackIndex } from "./cold_pack.ts";

export interface MergedPack {
  bytes: Uint8Array;
  /** Every block gives the chunks that the index names. */
  isWhole: boolean;
}

/** Starts from the first copy whose index can be read. Nothing if there is none. */
export async function mergeCopies(
  name: string,
  copies: Uint8Array[],
): Promise<MergedPack | undefined> {
  for (const base of copies) {
    const index = await indexOf(name, base);
    if (!index) continue;
    const merged = { bytes: base, isWhole: true };
    let start = 0;
    for (const block of index.blocks) {
      await yieldIfDue();
      const end = block.offset + block.stored;
      const good = [...new Set([base, ...copies])].find((copy) => holds(copy, block));
      if (!good) merged.isWhole = false;
      else if (good !== base) {
        if (merged.bytes === base) merged.bytes = new Uint8Array(base);
        // With the ZIP's header before it.
        merged.bytes.set(good.subarray(start, end), start);
      }
      start = end;
    }
    return merged;
  }
}

function indexOf(name: string, pack: Uint8Array): Promise<PackIndex | undefined> {
  const fetch = (at: number, length: number): Promise<Uint8Array> =>
    Promise.resolve(new Uint8Array(pack.subarray(at, at + length)));
  return readPackIndex(name, pack.length, fetch)
    .catch((error) => hasCode(error, "damaged") ? undefined : Promise.reject(error));
}

function holds(
  pack: Uint8Array,
  { entry, offset, stored, chunks }: PackIndex["blocks"][0],
): boolean {
  const packed = pack.subarray(offset, offset + stored);
  const size = chunks.reduce((sum, [, length]) => sum + length, 0);
  const bytes = entry.endsWith(".zst") ? unpackBlock(packed, size) : packed;
  let end = 0;
  const isGood = bytes?.length === size &&
    chunks.every(([id, length]) => chunkIdOf(bytes.subarray(end, end += length)) === id);
  if (bytes !== packed) freeNow(bytes);
  return isGood;
}
