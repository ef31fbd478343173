/** Builds a new catalog beside the old one, and swaps it in once it is whole. */
import { join } from "node:path";
import { hasCode } from "../../core/errors.ts";
import { ROOT } from "../../core/paths.ts";
import type { Verification } from "../../core/protocol.ts";
import { type Database, isCorruptDatabase, removeDatabase } from "../../system/sqlite.ts";
import type { Bucket } from "../backends/bucket.ts";
import { type Disk, realDisk } from "../base/disk.ts";
import { countDamaged, listDamaged } from "../catalog/damage.ts";
import { CATALOG_FILE, openCatalog } from "../catalog/file.ts";
import { CORRUPT_MARK } from "../catalog/integrity.ts";
import { isPackName } from "../formats/names.ts";
import { carryOver } from "../rebuild/carry_over.ts";
import { mendJournal } from "../rebuild/mend_journal.ts";
import { forgetWhatWasOnlyHot } from "./from_bucket.ts";
import { recoverParts, type StoreParts } from "./start.ts";

const NEW_FILE = `${CATALOG_FILE}.new`;

export interface RebuildSettings {
  directory: string;
  coldAfter: number;
  /** Whether to go on without records that neither the journal nor the old catalog has whole. */
  salvage: boolean;
  log: (line: string) => void;
  bucket?: Bucket;
}

export interface RebuildReport extends Pick<Verification, "damaged" | "damagedCount"> {
  versions: number;
  files: number;
  restorePoints: number;
  unreadablePacks: string[];
  salvaged: boolean;
}

/** The caller holds the data directory's lock. */
export async function rebuildCatalog(settings: RebuildSettings): Promise<RebuildReport> {
  const { directory } = settings;
  const disk = realDisk(directory);
  removeDatabase(join(directory, NEW_FILE));
  try {
    const findings = await build(disk, settings);
    await swapIn(disk, findings.salvaged);
    return findings;
  } finally {
    removeDatabase(join(directory, NEW_FILE));
  }
}

async function build(disk: Disk, settings: RebuildSettings): Promise<RebuildReport> {
  const { directory, coldAfter, log, bucket } = settings;
  using old = disk.list(".").includes(CATALOG_FILE) ? openOld(directory) : undefined;
  const salvaged = await mendJournal(disk, old, settings);
  using db = openCatalog(join(directory, NEW_FILE));
  await using opened = new AsyncDisposableStack();
  const surroundings = { disk, db, now: Date.now, log, coldAfter, bucket };
  const parts = await recoverParts(surroundings, new AbortController().signal, opened);
  await carryOver(parts, old);
  await forgetWhatWasOnlyHot(parts);
  // Closing would do this too, but says nothing if it fails.
  db.emptyLog();
  return { ...await survey(parts), salvaged };
}

function openOld(directory: string): Database | undefined {
  try {
    const old = openCatalog(join(directory, CATALOG_FILE));
    // Each page of it is needed about once, and the new catalog needs the memory.
    old.exec("PRAGMA cache_size = -2048");
    return old;
  } catch (error) {
    if (isCorruptDatabase(error) || hasCode(error, "damaged")) return undefined;
    throw error;
  }
}

async function survey(parts: StoreParts): Promise<Omit<RebuildReport, "salvaged">> {
  const { backend, coldIndex, db, tree } = parts;
  const indexed = coldIndex.packSizes();
  return {
    versions: db.value<number>("SELECT count(*) FROM versions")!,
    files: db.value<number>("SELECT total(files) FROM dirs")!,
    restorePoints: db.value<number>("SELECT count(*) FROM points")!,
    damagedCount: countDamaged(db, ROOT),
    damaged: listDamaged(db, tree, ROOT),
    unreadablePacks: [...(await backend.list()).keys()]
      .filter((name) => isPackName(name, "zip") && !indexed.has(name)),
  };
}

/** After a salvage the old catalog is kept, since it may hold names that the journal lost. */
async function swapIn(disk: Disk, keepOld: boolean): Promise<void> {
  {
    using file = disk.open(NEW_FILE, "write");
    await file.sync();
  }
  if (keepOld && disk.list(".").includes(CATALOG_FILE)) {
    disk.rename(CATALOG_FILE, `${CATALOG_FILE}.damaged`);
  }
  // SQLite would apply the old catalog's side files to the new one.
  for (const suffix of ["-wal", "-shm", "-journal"]) await disk.remove(CATALOG_FILE + suffix);
  await disk.syncDirectory(".");
  disk.rename(NEW_FILE, CATALOG_FILE);
  await disk.remove(CORRUPT_MARK);
  await disk.syncDirectory(".");
}
