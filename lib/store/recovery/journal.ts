/** Compares the journal with the catalog, and does what `decideJournal` says. */
import { LarderError } from "../../core/errors.ts";
import type { Disk } from "../../system/disk.ts";
import type { Backend } from "../backends/backend.ts";
import { hasFile, meansDamage } from "../base/disk.ts";
import type { Runtime } from "../base/jobs.ts";
import { readIdentity } from "../base/small_files.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { CORRUPT, CORRUPT_MARK, explainCorruption, unlessCorrupt } from "../catalog/integrity.ts";
import { HOT_DIRECTORY, JOURNAL_DIRECTORY } from "../formats/file_names.ts";
import { headerRecord, isBehind, type JournalExtent } from "../formats/journal_records.ts";
import { journalDamaged, journalFault, JournalFile, REWRITTEN } from "../journal/file.ts";
import {
  type CatalogState,
  decideJournal,
  type JournalAction,
  type JournalState,
  type Purpose,
} from "./decision.ts";
import { salvageJournal } from "./salvage.ts";

interface Needs extends Pick<Runtime, "now" | "log"> {
  disk: Disk;
  /** A start's own catalog, or the one that a rebuild replaces. */
  catalog?: Catalog;
  /** Only a start looks at the packs. */
  backend?: Backend;
  /** Then a cold pack need not be local. */
  hasColdStore?: boolean;
}

interface JournalFindings {
  catalog: CatalogState;
  journal: JournalState;
  /** What the catalog has and the journal lacks, as a sentence. */
  fault?: string;
  /** The first bad record that the catalog cannot replace. */
  damagedAt?: number;
  /** How much of which journal the catalog can stand in for. */
  covered?: JournalExtent;
}

/**
 * Leaves a journal that can be replayed. A start's catalog is then one that it can be applied to.
 * `reached` is how far the last run had got, in the journal that it had.
 */
export async function recoverJournal(
  purpose: Purpose,
  needs: Needs,
): Promise<{ store: string; journal: JournalFile; action: JournalAction; reached: JournalExtent }> {
  const { catalog, disk, log, now } = needs;
  const position = purpose === "start"
    ? catalog?.position()
    : unlessCorrupt(() => catalog?.position());
  const hadFolder = hasFile(disk, JOURNAL_DIRECTORY);
  using opened = new DisposableStack();
  const old = opened.use(await JournalFile.open(disk, purpose === "start" ? position : undefined));
  const knownId = readIdentity(disk);
  const store = old?.header()?.store ?? knownId ?? (position?.store || crypto.randomUUID());
  // A catalog of another store or of an earlier generation says nothing about this journal.
  const isRelated = position?.store === store && position.size > 0 &&
    position.generation >= (old?.generation ?? 0);
  const found = await compare(purpose, needs, old, isRelated ? position : undefined);
  if (!old) {
    const isNew = knownId === undefined && !position?.size;
    found.journal = isNew ? "never made" : hadFolder ? "empty folder" : "missing";
  }
  const packs = found.fault && await hasOlderPacks(needs) ? "older" : "current";
  const action = decideJournal(purpose, found.catalog, found.journal, packs);

  const generation = Math.max(isRelated ? position.generation : 0, old?.generation ?? 0) + 1;
  const loss = (found.covered ? undefined : found.fault) ??
    old?.describeDamage(found.damagedAt ?? 0);
  const { generation: last = 0, size = 0 } =
    (isRelated && isBehind(old, position) ? position : old) ?? {};
  let journal = old!;
  if (action === "create") {
    journal = await JournalFile.create(disk, generation, [headerRecord(store, 0, 1)]);
  } else if (action === "rewrite from catalog") {
    if (found.damagedAt !== undefined) log(await old!.cutTornTail(found.damagedAt));
    const rest = old && !isBehind(old, position!) ? old.records(position!.size) : [];
    journal = await JournalFile.create(disk, generation, catalog!.snapshot(), rest);
    if (purpose === "start") catalog!.moveTo(journal);
    opened.dispose();
    log(`${found.fault} ${await old?.setAside() ?? `${REWRITTEN}.`}`);
  } else if (action === "salvage") {
    log(loss!);
    const input = { disk, store, journal, generation, now, log };
    journal = await salvageJournal({ ...input, catalog: found.covered && catalog });
  } else if (action === "replay") opened.move();
  else throw refusal(action, loss);
  return { store, journal, action, reached: { generation: last, size } };
}

/** A start goes by lengths. A rebuild, which is about to drop the catalog, reads every record. */
async function compare(
  purpose: Purpose,
  { catalog, disk }: Needs,
  journal: JournalFile | undefined,
  position: JournalExtent | undefined,
): Promise<JournalFindings> {
  const isStart = purpose === "start";
  const isShorter = position && isBehind(journal, position);
  const fault = position && (isShorter || !isStart)
    ? await journalFault(disk, position)
    : undefined;
  // One that is known to be wrong somewhere may only help a salvage.
  const mayStandIn = purpose === "salvage" || !hasFile(disk, CORRUPT_MARK);
  const isTrusted = position &&
    ((isStart && !fault) || (mayStandIn && await hasWholeNames(catalog!)));
  const covered = isTrusted ? position : undefined;
  const ahead = covered ? "ahead" : "ahead, corrupt";
  const found: JournalFindings = {
    catalog: fault ? ahead : covered ? "behind" : "unrelated",
    journal: "whole",
    fault,
    covered,
  };
  if (!journal || (covered && isShorter)) return found;
  // Even a new journal has its first line.
  if (journal.size === 0) return { ...found, journal: "damaged", damagedAt: 0 };
  const damagedAt = isStart
    ? undefined
    : journal.scan(covered?.size ?? 0).find(({ record }) => !record)?.start;
  if (damagedAt === undefined) return found;
  return { ...found, journal: journal.isTornAt(damagedAt) ? "torn" : "damaged", damagedAt };
}

function hasWholeNames(catalog: Catalog): Promise<boolean> {
  return catalog.requireWholeNames().then(
    () => true,
    (error) => explainCorruption(error) ? false : Promise.reject(error),
  );
}

async function hasOlderPacks({ catalog, disk, backend, hasColdStore }: Needs): Promise<boolean> {
  if (!catalog || !backend) return false;
  const cold = await backend.list();
  return catalog.packs.inUse().some(({ name, tier, size }) => {
    if (tier === "cold" && hasColdStore) return false;
    try {
      const found = tier === "hot" ? disk.sizeOf(`${HOT_DIRECTORY}/${name}`) : cold.get(name);
      return (found ?? 0) < size;
    } catch (error) {
      if (meansDamage(error)) return true;
      throw error;
    }
  });
}

function refusal(action: JournalAction, loss?: string): LarderError {
  switch (action) {
    case "rebuild catalog":
      return CORRUPT;
    case "refuse: missing":
      return new LarderError(
        "damaged",
        "The journal in the data directory is missing, and there is no catalog to write it from.",
        "Put back the `journal` folder, or mount the disk that holds it.",
      );
    case "refuse: not mounted":
      return new LarderError(
        "damaged",
        "The `journal` folder in the data directory holds no journal.",
        "If it is on a disk of its own, mount that. If the journal is gone for good, " +
          "`larder-server rebuild` writes it anew from the catalog.",
      );
    case "refuse: older copy":
      return new LarderError(
        "damaged",
        "The catalog is newer than both the journal and the packs, as if an older copy was put back.",
        "If a disk is not mounted, mount it. To go back to the older copy, move catalog.db and " +
          "catalog.db-wal away. To keep the newer names, run `larder-server rebuild`; " +
          "clients then send what is lacking.",
      );
    default:
      return journalDamaged(`${loss} No whole catalog has what it lacks.`);
  }
}
