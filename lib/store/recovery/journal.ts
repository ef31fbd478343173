/** What a start does when the journal and the catalog disagree. */
import { LarderError } from "../../core/errors.ts";
import type { Database } from "../../system/sqlite.ts";
import type { Backend } from "../backends/backend.ts";
import { type Disk, meansDamage } from "../base/disk.ts";
import { requireWholeNames } from "../catalog/integrity.ts";
import { resetNames } from "../catalog/schema.ts";
import { snapshot } from "../catalog/snapshot.ts";
import { rewritten } from "../journal/compactor.ts";
import { headerRecord, JOURNAL_DIRECTORY, JournalFile } from "../journal/file.ts";
import { moveTo, type Position, positionOf } from "../journal/position.ts";

interface Found {
  disk: Disk;
  db: Database;
  backend: Backend;
  log: (line: string) => void;
}

/** Opens the journal, and makes the catalog one that its remaining records can be applied to. */
export async function recoverJournal(
  found: Found,
  knownId: string | undefined,
): Promise<{ id: string; journal: JournalFile }> {
  const { disk, db, log } = found;
  const position = positionOf(db);
  const hadFolder = disk.list(".").includes(JOURNAL_DIRECTORY);
  using opened = new DisposableStack();
  let journal = opened.use(await JournalFile.open(disk, position));
  const id = journal?.header()?.store ?? knownId ?? position?.store ?? crypto.randomUUID();

  if (position?.store === id && isAhead(position, journal)) {
    // An empty folder is what a disk looks like that is not mounted. Its journal may hold more.
    if (!journal && hadFolder) throw emptyFolder();
    if (await lacksPacks(found)) throw olderCopy();
    await requireWholeNames(db);
    const old = journal;
    journal = opened.use(await JournalFile.create(disk, position.generation + 1, snapshot(db)));
    moveTo(db, journal);
    old?.[Symbol.dispose]();
    const fault = old ? "The journal holds less than the catalog." : "The journal is missing.";
    log(`${fault} ${rewritten(await old?.setAside())}`);
  } else {
    if (!journal && knownId !== undefined) throw missingJournal();
    // Even a new journal has its first line.
    if (journal?.size === 0) throw journal.damaged(0);
    journal ??= opened.use(await JournalFile.create(disk, 1, [headerRecord(id, 0, 1)]));
    if (position?.store !== id || position.generation !== journal.generation) {
      resetNames(db);
      db.run("INSERT INTO ledger VALUES (?, ?, 0, 0, 1)", id, journal.generation);
    }
  }
  opened.move();
  return { id, journal };
}

/** No crash causes this: a record is durable before the catalog gets it. */
function isAhead({ generation, applied }: Position, journal: JournalFile | undefined): boolean {
  if (applied === 0) return false;
  if (!journal || journal.generation < generation) return true;
  return journal.generation === generation && journal.size < applied;
}

/** Whether a pack that the catalog counts on is gone or shorter. */
async function lacksPacks({ db, disk, backend }: Found): Promise<boolean> {
  const sql = "SELECT name, tier, size FROM packs WHERE live > 0";
  const cold = await backend.list();
  return db.all<{ name: string; tier: string; size: number }>(sql).some(({ name, tier, size }) => {
    try {
      return (tier === "hot" ? disk.sizeOf(`hot/${name}`) : cold.get(name) ?? 0) < size;
    } catch (error) {
      if (meansDamage(error)) return true;
      throw error;
    }
  });
}

export function missingJournal(): LarderError {
  return new LarderError(
    "damaged",
    "The journal in the data directory is missing, and there is no catalog to write it from.",
    "Put back the `journal` folder, or mount the disk that holds it.",
  );
}

function emptyFolder(): LarderError {
  return new LarderError(
    "damaged",
    "The `journal` folder in the data directory holds no journal.",
    "If it is on a disk of its own, mount that. If the journal is gone for good, " +
      "`larder-server rebuild` writes it anew from the catalog.",
  );
}

function olderCopy(): LarderError {
  return new LarderError(
    "damaged",
    "The catalog is newer than both the journal and the packs, as if an older copy was put back.",
    "If a disk is not mounted, mount it. To go back to the older copy, move catalog.db and " +
      "catalog.db-wal away. To keep the newer names, run `larder-server rebuild`; " +
      "clients then send what is lacking.",
  );
}
