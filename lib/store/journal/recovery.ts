import { LarderError } from "../../core/errors.ts";
import type { Database } from "../../system/sqlite.ts";
import { resetNames } from "../catalog/schema.ts";
import type { Disk } from "../disk.ts";
import { headerRecord, Journal } from "./journal.ts";

interface Position {
  store: string;
  generation: number;
  applied: number;
}

/** Opens the journal, and makes the catalog one that its remaining records can be applied to. */
export async function recoverJournal(
  { disk, db }: { disk: Disk; db: Database },
  knownId: string | undefined,
): Promise<{ id: string; journal: Journal }> {
  const position = db.get<Position>("SELECT * FROM ledger");
  let journal = await Journal.open(disk);
  if (!journal && knownId !== undefined) throw missing();
  journal ??= await Journal.create(disk, 1, [headerRecord(crypto.randomUUID(), 0, 1)]);
  const id = journal.header()?.store ?? knownId ?? crypto.randomUUID();
  if (position?.store !== id || position.generation !== journal.generation) {
    resetNames(db);
    db.run("INSERT INTO ledger VALUES (?, ?, 0, 0, 1)", id, journal.generation);
  } else if (position.applied > journal.size) {
    journal[Symbol.dispose]();
    throw missing();
  }
  return { id, journal };
}

function missing(): LarderError {
  return new LarderError(
    "damaged",
    "The journal in the data directory is missing or shorter than it was.",
    "Put back the `journal` folder, or mount the disk that holds it.",
  );
}
