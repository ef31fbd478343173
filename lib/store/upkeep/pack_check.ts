/** Reads a whole pack against the SHA-256 of its chunks: the read-back, the scrub and `verify`. */
import { BatchBuffer, freeNow } from "../../core/buffers.ts";
import { chunkIdOf } from "../../core/chunks.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import type { StoreParts } from "../recovery/start.ts";

/** Told of each copy. The check waits for what it returns, which is how a scrub goes slowly. */
export type OnCopy = (size: number, good: boolean) => void | Promise<void>;

export async function checkHotPack(parts: StoreParts, name: string, onCopy: OnCopy): Promise<void> {
  const { chunks, hot, hotIndex, note } = parts;
  using buffer = new BatchBuffer();
  hot.closeFiles();
  for (const n of hotIndex.chunksIn(name)) {
    if (sliceIsOver()) await yieldIfDue();
    parts.stopped.throwIfAborted();
    const copy = hotIndex.locate(n);
    if (!copy) continue;
    const { id, size } = chunks.describe(n)!;
    const bytes = buffer.bytes.subarray(0, size);
    const good = hot.read(copy, bytes) && chunkIdOf(bytes) === id;
    if (good === Boolean(copy.damaged)) note(() => hotIndex.setDamaged(n, !good));
    await onCopy(size, good);
  }
  note(() => markChecked(parts, name));
}

/** A copy that passes replaces the older cold copies of its chunk. Gives whether all was well. */
export async function checkColdPack(
  parts: StoreParts,
  name: string,
  onCopy?: OnCopy,
): Promise<boolean> {
  const { chunks, cold, coldIndex, db, note } = parts;
  const size = db.value<number>("SELECT size FROM packs WHERE name = ?", name);
  if (!size) return true;
  parts.backend.forget?.(name);
  let allGood = true;
  for (const { block } of coldIndex.blocksOf(name)) {
    parts.stopped.throwIfAborted();
    // Housekeeping may have emptied or removed the pack meanwhile.
    if (coldIndex.copiesIn(block).length === 0) continue;
    const bytes = await cold.loadBlock(coldIndex.block(block));
    await yieldIfDue();
    const verdicts = coldIndex.copiesIn(block).map(({ n, within, damaged }) => {
      const { id, size } = chunks.describe(n)!;
      const good = bytes !== undefined && chunkIdOf(bytes.subarray(within, within + size)) === id;
      return { n, size, damaged, good };
    });
    freeNow(bytes);
    // Unlike a note this must not be lost: hot copies are dropped on the strength of it.
    db.transaction(() => {
      for (const { n, damaged, good } of verdicts) {
        if (good === Boolean(damaged)) coldIndex.setDamaged(n, block, !good);
        if (good) coldIndex.supersede(n, block);
        else cold.distrust({ block, pack: name });
      }
    });
    allGood &&= verdicts.every(({ good }) => good);
    for (const { size, good } of verdicts) await onCopy?.(size, good);
  }
  // The catalog finds chunks without the index, but a rebuild could not.
  const hasIndex = await cold.readIndex(name, size) !== undefined;
  note(() => {
    if (!hasIndex) db.run("UPDATE packs SET flawed = 1 WHERE name = ?", name);
    if (hasIndex) markChecked(parts, name);
  });
  return allGood && hasIndex;
}

function markChecked({ db, now }: StoreParts, name: string): void {
  db.run("UPDATE packs SET checked = ? WHERE name = ?", now(), name);
}
