/** Before a catalog is replaced, makes sure that the journal has every name that it has. */
import { hasCode, LarderError } from "../../core/errors.ts";
import { type Database, isCorruptDatabase } from "../../system/sqlite.ts";
import type { Disk } from "../base/disk.ts";
import { readIdentity } from "../base/identity.ts";
import { CORRUPT, requireWholeNames } from "../catalog/integrity.ts";
import { snapshot } from "../catalog/snapshot.ts";
import { rewritten } from "../journal/compactor.ts";
import { JournalFile } from "../journal/file.ts";
import { journalFault, positionOf } from "../journal/position.ts";
import { missingJournal } from "../recovery/journal.ts";
import { salvageJournal } from "../recovery/salvage.ts";
import { unlessCorrupt } from "./carry_over.ts";

/** Gives true if it had to go on without some records. */
export async function mendJournal(
  disk: Disk,
  old: Database | undefined,
  { salvage, log }: { salvage: boolean; log: (line: string) => void },
): Promise<boolean> {
  using journal = await JournalFile.open(disk);
  const noted = unlessCorrupt(() => old && positionOf(old));
  const store = journal?.header()?.store ?? readIdentity(disk) ?? noted?.store;
  // A catalog of another store or of an earlier generation says nothing about this journal.
  const position = noted && noted.store === store && noted.applied > 0 &&
      noted.generation >= (journal?.generation ?? 0)
    ? noted
    : undefined;
  const fault = position && await journalFault(disk, position);
  const catalog = position && await hasWholeNames(old!) ? old : undefined;
  const generation = Math.max(position?.generation ?? 0, journal?.generation ?? 0) + 1;
  // The journal may go on beyond the catalog.
  const from = catalog ? position!.applied : 0;
  const rest = journal && (!catalog || journal.generation === position!.generation) &&
      journal.size >= from
    ? journal
    : undefined;

  if (!journal && !catalog) {
    if (store === undefined) return false;
    throw missingJournal();
  }
  const loss = (catalog ? undefined : fault) ?? (rest && await damageIn(rest, from, salvage, log));
  if (loss !== undefined) {
    if (!salvage) throw beyondRepair(loss);
    log(loss);
    const wreck = { disk, store: store ?? crypto.randomUUID(), journal: journal!, generation };
    await salvageJournal({ ...wreck, catalog, now: Date.now(), say: log });
    return true;
  }
  if (fault !== undefined) {
    const beyond = rest?.records(from) ?? [];
    (await JournalFile.create(disk, generation, snapshot(catalog!), beyond))[Symbol.dispose]();
    log(`${fault} ${rewritten(await journal?.setAside())}`);
  }
  return false;
}

/** Describes the first damage from an offset on, unless it is a torn write, which it cuts off. */
async function damageIn(
  journal: JournalFile,
  from: number,
  salvage: boolean,
  log: (line: string) => void,
): Promise<string | undefined> {
  if (journal.size === 0) return `The journal (${journal.path}) is empty.`;
  for (const { start, record } of journal.scan(from)) {
    if (record) continue;
    const damage = `The journal (${journal.path}) is damaged at byte ${start}.`;
    if (salvage) return damage;
    try {
      const kept = await journal.cutTornTail(start);
      log(`Cut an unfinished record off the journal${kept ? ` and kept it in ${kept}` : ""}.`);
      return undefined;
    } catch (error) {
      if (hasCode(error, "damaged")) return damage;
      throw error;
    }
  }
  return undefined;
}

function hasWholeNames(db: Database): Promise<boolean> {
  return requireWholeNames(db).then(
    () => true,
    (error) => error === CORRUPT || isCorruptDatabase(error) ? false : Promise.reject(error),
  );
}

function beyondRepair(loss: string): LarderError {
  return new LarderError(
    "damaged",
    `${loss} No whole catalog has what it lacks.`,
    "Put back a good copy of that file, or run `larder-server rebuild --salvage` to go on " +
      "without the damaged records.",
  );
}
