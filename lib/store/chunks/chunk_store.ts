import { crc32 } from "node:zlib";
import type { ChunkFacts } from "../catalog/chunks.ts";
import type { StoreParts } from "../recovery/start.ts";

/**
 * Fills `into` with a chunk from whichever copy passes its CRC, the hot one first. A copy that
 * fails is noted as damaged, and one so noted is still tried, since a disk's fault may pass.
 */
export async function readGoodCopy(
  parts: StoreParts,
  { n, crc }: Pick<ChunkFacts, "n" | "crc">,
  into: Uint8Array,
): Promise<boolean> {
  const { cold, coldIndex, hot, hotIndex, note } = parts;
  const judge = (read: boolean, damaged: number, mark: (damaged: boolean) => void): boolean => {
    const good = read && crc32(into) === crc;
    if (good === Boolean(damaged)) {
      note(() => mark(!good));
      parts.onRelease();
    }
    return good;
  };
  // Copies move while a cold read waits, so each try starts from the catalog again.
  for (const tried = new Set<number>();;) {
    const warm = hotIndex.locate(n);
    if (warm && judge(hot.read(warm, into), warm.damaged, (is) => hotIndex.setDamaged(n, is))) {
      return true;
    }
    const copy = coldIndex.locate(n).find(({ block }) => !tried.has(block));
    if (!copy) return false;
    tried.add(copy.block);
    const read = await cold.read(copy, into);
    if (judge(read, copy.damaged, (is) => coldIndex.setDamaged(n, copy.block, is))) return true;
    cold.distrust(copy);
  }
}
