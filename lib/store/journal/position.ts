/** How much of which journal the catalog holds, and whether the disk still has as much. */
import { yieldIfDue } from "../../core/scheduling.ts";
import type { Database } from "../../system/sqlite.ts";
import { type Disk, meansDamage } from "../base/disk.ts";
import { scanJournal } from "../formats/journal_records.ts";
import { journalPath } from "./file.ts";

export interface Position {
  store: string;
  generation: number;
  /** Bytes of that generation. */
  applied: number;
  time: number;
  nextVersion: number;
}

export function positionOf(db: Database): Position | undefined {
  return db.get("SELECT store, generation, applied, time, next_version AS nextVersion FROM ledger");
}

/** Notes that the catalog holds all of a journal that was written from it. */
export function moveTo(db: Database, journal: { generation: number; size: number }): void {
  db.run("UPDATE ledger SET generation = ?, applied = ?", journal.generation, journal.size);
}

/** Reads the journal up to a position, and says what is wrong with it, if anything is. */
export async function journalFault(
  disk: Disk,
  { generation, applied }: Position,
  stopped?: AbortSignal,
): Promise<string | undefined> {
  const subject = `The journal (${journalPath(generation)})`;
  try {
    // By name, because a file that is open can still be read after it was removed or replaced.
    using file = disk.open(journalPath(generation), "read");
    if (file.size() < applied) return `${subject} has ${file.size()} of its ${applied} bytes.`;
    for (const { start, record } of scanJournal(file, 0, applied)) {
      if (!record) return `${subject} is damaged at byte ${start}.`;
      await yieldIfDue();
      stopped?.throwIfAborted();
    }
    return undefined;
  } catch (error) {
    if (meansDamage(error)) return `${subject} is missing or cannot be read.`;
    throw error;
  }
}
