/** Moves idle chunks to the cold tier. */
import { inSlices, yieldIfDue } from "../../core/scheduling.ts";
import { type ColdWriter, GROUP_BYTES, GROUP_CHUNKS } from "../chunks/cold_writer.ts";
import type { StoreParts } from "../recovery/start.ts";
import { announceCooled } from "../services/announcer.ts";
import { checkColdPack } from "./pack_check.ts";

/** Hot copies looked at in one go. */
const PAGE_ROWS = 4000;

const IDLE = `SELECT h.chunk AS n, c.size FROM hot h JOIN chunks c ON c.n = h.chunk
  WHERE h.chunk > ? AND h.chunk <= ? AND h.used <= ? AND NOT h.damaged
    AND EXISTS (SELECT 1 FROM parts WHERE chunk = h.chunk)`;

/** Pages through the hot copies, as ranges of chunk numbers: after the first, up to the second. */
export async function* hotPages({ db }: StoreParts): AsyncGenerator<[number, number]> {
  const last = db.value<number>("SELECT max(chunk) FROM hot") ?? 0;
  const pageEnd = "SELECT chunk FROM hot WHERE chunk > ? ORDER BY chunk LIMIT 1 OFFSET ?";
  for (let after = 0; after < last; await yieldIfDue()) {
    const end = db.value<number>(pageEnd, after, PAGE_ROWS) ?? last;
    yield [after, end];
    after = end;
  }
}

/** The chunks that were last used at or before a moment, in groups that fit one call of `cool`. */
export async function* idleGroups(parts: StoreParts, usedBy: number): AsyncGenerator<number[]> {
  let group: number[] = [];
  let bytes = 0;
  for await (const page of hotPages(parts)) {
    for (const { n, size } of parts.db.all<{ n: number; size: number }>(IDLE, ...page, usedBy)) {
      group.push(n);
      bytes += size;
      // When the disk is short, hot space must come back before much more is written.
      const isFull = group.length === GROUP_CHUNKS || bytes >= GROUP_BYTES ||
        (size >= 64 * 1024 && bytes >= parts.disk.space().free / 2);
      if (!isFull) continue;
      yield group;
      group = [];
      bytes = 0;
    }
  }
  if (group.length > 0) yield group;
}

/** A cold copy for each chunk that has none, read back, and only then the hot copies go. */
export async function cool(
  parts: StoreParts,
  writer: ColdWriter,
  group: number[],
  usedBy: number,
): Promise<void> {
  const { coldIndex, db, hotIndex } = parts;
  const isSafelyCold = (n: number): boolean =>
    coldIndex.locate(n).some(({ damaged, checked }) => !damaged && checked > 0);
  const transaction = (work: () => void): void => db.transaction(work);

  // A pack that a start adopted has not been read back yet.
  const unchecked = new Set<string>();
  await inSlices(group, (n) => {
    for (const { pack, checked } of coldIndex.locate(n)) if (checked === 0) unchecked.add(pack);
  });
  for (const pack of unchecked) await checkColdPack(parts, pack);

  const onlyHot: number[] = [];
  await inSlices(group, (n) => void (isSafelyCold(n) || onlyHot.push(n)));
  if (onlyHot.length > 0) await writer.write(onlyHot);

  const cooled: number[] = [];
  await inSlices(group, (n) => {
    // It may have been read or written since it was chosen.
    const isIdle = db.get("SELECT 1 FROM hot WHERE chunk = ? AND used <= ?", n, usedBy);
    if (!isIdle || !isSafelyCold(n)) return;
    hotIndex.drop(n);
    cooled.push(n);
  }, transaction);
  await announceCooled(parts.events, db, cooled);
}
