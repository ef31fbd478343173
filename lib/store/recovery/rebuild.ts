/** Builds a new catalog beside the old one, and swaps it in once it is whole. */
import { join } from "node:path";
import { hasCode } from "../../core/errors.ts";
import { ROOT } from "../../core/paths.ts";
import type { Verification } from "../../core/protocol.ts";
import type { Disk } from "../../system/disk.ts";
import { type Database, isCorruptDatabase, removeDatabase } from "../../system/sqlite.ts";
import { MirrorHistory } from "../backends/mirror_history.ts";
import { hasFile } from "../base/disk.ts";
import { Jobs } from "../base/jobs.ts";
import { Catalog } from "../catalog/catalog.ts";
import { CORRUPT_MARK, unlessCorrupt } from "../catalog/integrity.ts";
import { CATALOG_FILE, openCatalogFile } from "../catalog/schema.ts";
import { ColdWriter, newCompressor } from "../chunks/cold_writer.ts";
import { Compactor } from "../journal/compactor.ts";
import { cool, dueGroups } from "../upkeep/cooling.ts";
import type { Purpose } from "./decision.ts";
import type { MirrorRecovery } from "./from_mirror.ts";
import { recoverJournal } from "./journal.ts";
import { recoverStore, type RecoveryOptions } from "./start.ts";

const NEW_FILE = `${CATALOG_FILE}.new`;
/** As a time of use, this marks a hot copy that had been dropped. */
const DROPPED = 0;

export interface RebuildOptions extends Omit<RecoveryOptions, "db"> {
  /** The real path of `disk`, for SQLite. */
  directory: string;
  /** Present in a rebuild by hand that was given mirrors. */
  fromMirrors?: MirrorRecovery;
}

export interface RebuildReport extends Pick<Verification, "damaged" | "damagedCount"> {
  versions: number;
  files: number;
  restorePoints: number;
  unreadablePacks: string[];
  salvaged: boolean;
  /** After a lost disk: all that is damaged had not reached a mirror yet. */
  lacksOnlyNewest: boolean;
}

/** The caller holds the data directory's lock. */
export async function rebuildCatalog(
  purpose: Purpose,
  options: RebuildOptions,
): Promise<RebuildReport> {
  const path = join(options.directory, NEW_FILE);
  removeDatabase(path);
  try {
    const report = await build(purpose, options);
    await swapIn(options.disk, report.salvaged);
    return report;
  } finally {
    removeDatabase(path);
  }
}

async function build(purpose: Purpose, options: RebuildOptions): Promise<RebuildReport> {
  await using opened = new AsyncDisposableStack();
  const oldFile = opened.use(openOld(options));
  const old = oldFile && new Catalog(oldFile);
  old?.useLittleMemory();
  // First the journal must have every name that the old catalog has.
  const { directory, disk, fromMirrors } = options;
  const { store, journal, action, reached } = await recoverJournal(purpose, {
    ...options,
    catalog: old,
  });
  journal[Symbol.dispose]();
  await new MirrorHistory(disk, directory).endLastRun(reached);
  await fromMirrors?.takeOver(store, reached);

  const db = opened.use(openCatalogFile(join(options.directory, NEW_FILE)));
  const recovered = await recoverStore(
    { ...options, db, takesOver: fromMirrors !== undefined },
    opened,
  );
  const { catalog, chunks, fetcher } = recovered;
  if (old) catalog.carryOver(old);
  // A pack's index does not show the damage that was found in its blocks.
  for (const { name } of unlessCorrupt(() => old?.packs.needingRewrite("cold")) ?? []) {
    await chunks.cold.check(name);
  }
  // A hot pack still holds the records that cooling dropped. So a chunk that is in both tiers counts
  // as cold unless the old catalog had it hot. `cool` reads the cold copy before it drops the other.
  await catalog.hot.takeUsesFrom(old?.hot, DROPPED);
  if (recovered.hasFlippedBit) {
    await new Compactor({ ...options, ...recovered, jobs: new Jobs(options) }).compact();
  }
  const compressor = opened.use(newCompressor());
  const writer = new ColdWriter({ ...options, ...recovered, compressor });
  for await (const group of dueGroups(recovered, { usedBy: DROPPED, arrivedBy: DROPPED })) {
    await cool(recovered, writer, group, DROPPED);
  }
  await fromMirrors?.finish(recovered);
  const unreadablePacks = [...await chunks.cold.unreadablePacks(), ...fetcher.unreadable];
  // Closing would do this too, but says nothing if it fails.
  catalog.emptyLog();
  return {
    versions: catalog.tree.versionCount(),
    files: catalog.tree.totals(ROOT).files,
    restorePoints: catalog.points.count(),
    damagedCount: catalog.tree.damagedCount(ROOT),
    damaged: catalog.tree.damagedVersions(ROOT),
    unreadablePacks,
    lacksOnlyNewest: unreadablePacks.length === 0 && !catalog.cold.hasDamaged() &&
      (catalog.tree.oldestDamagedStamp() ?? Infinity) > (fromMirrors?.promisedUntil ?? Infinity),
    salvaged: action === "salvage",
  };
}

function openOld({ directory, disk }: RebuildOptions): Database | undefined {
  try {
    return hasFile(disk, CATALOG_FILE) ? openCatalogFile(join(directory, CATALOG_FILE)) : undefined;
  } catch (error) {
    if (isCorruptDatabase(error) || hasCode(error, "damaged")) return undefined;
    throw error;
  }
}

/** After a salvage the old catalog is kept, since it may hold names that the journal lost. */
async function swapIn(disk: Disk, keepOld: boolean): Promise<void> {
  {
    using file = disk.open(NEW_FILE, "write");
    await file.sync();
  }
  if (keepOld && hasFile(disk, CATALOG_FILE)) {
    disk.rename(CATALOG_FILE, `${CATALOG_FILE}.damaged`);
  }
  // SQLite would apply the old catalog's side files to the new one.
  for (const suffix of ["-wal", "-shm", "-journal"]) await disk.remove(CATALOG_FILE + suffix);
  await disk.syncDirectory(".");
  disk.rename(NEW_FILE, CATALOG_FILE);
  await disk.remove(CORRUPT_MARK);
  await disk.syncDirectory(".");
}
