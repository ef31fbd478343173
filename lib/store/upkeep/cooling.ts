/** Gives chunks a cold copy by their age, and takes the hot copy away once they are idle. */
import { KiB } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { numbersOf } from "../catalog/chunks.ts";
import type { CoolingLimits } from "../catalog/hot_copies.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import { type ColdWriter, GROUP_BYTES, GROUP_CHUNKS } from "../chunks/cold_writer.ts";

/** Chunks that one query asks about, which takes a few milliseconds. */
const STEP_CHUNKS = 500;

export interface CoolingNeeds {
  catalog: Catalog;
  chunks: ChunkStore;
  space: Pick<Space, "free">;
  /** Hears of chunks that have lost their hot copy. */
  onCooled?(numbers: number[]): Promise<void>;
}

/** The chunks that are due, in groups that fit one call of `cool`. */
export async function* dueGroups(
  { catalog, space }: CoolingNeeds,
  limits: CoolingLimits,
): AsyncGenerator<number[]> {
  let group: number[] = [];
  let bytes = 0;
  for await (const page of catalog.hot.due(limits)) {
    for (const { n, size } of page) {
      group.push(n);
      bytes += size;
      // When the disk is short, hot space must come back before much more is written.
      const isFull = group.length === GROUP_CHUNKS || bytes >= GROUP_BYTES ||
        (size >= 64 * KiB && bytes >= space.free() / 2);
      if (!isFull) continue;
      yield group;
      [group, bytes] = [[], 0];
    }
  }
  if (group.length > 0) yield group;
}

/** A cold copy for each chunk that has none, read back, and only then the hot copies go. */
export async function cool(
  { catalog, chunks, onCooled }: CoolingNeeds,
  writer: ColdWriter,
  group: number[],
  usedBy: number,
): Promise<void> {
  const inSteps = async <Result>(step: (numbers: number[]) => Result[]): Promise<Result[]> => {
    const results: Result[] = [];
    for (let at = 0; at < group.length; at += STEP_CHUNKS, await yieldIfDue()) {
      results.push(...step(group.slice(at, at + STEP_CHUNKS)));
    }
    return results;
  };
  const safelyCold = (numbers: number[]): Set<number> => {
    const copies = catalog.cold.locate(numbers);
    return new Set(numbersOf(copies.filter(({ damaged, checked }) => !damaged && checked > 0)));
  };

  // A pack that a start adopted has not been read back yet.
  const adopted = await inSteps((numbers) =>
    catalog.cold.locate(numbers).filter(({ checked }) => checked === 0)
  );
  for (const pack of new Set(adopted.map(({ pack }) => pack))) await chunks.cold.check(pack);

  // Compress the others into new packs, and read those back.
  const onlyHot = await inSteps((numbers) => [...new Set(numbers).difference(safelyCold(numbers))]);
  if (onlyHot.length > 0) await writer.write(onlyHot);

  // Drop the hot copies, except of chunks that are in use.
  const cooled = await inSteps((numbers) => {
    const hot = catalog.hot.locate(numbers);
    const idle = [...safelyCold(numbers)].filter((n) => hot.has(n) && hot.get(n)!.used <= usedBy);
    catalog.hot.drop(idle);
    return idle;
  });
  await onCooled?.(cooled);
}
