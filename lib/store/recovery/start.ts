/** The order in which a start recovers: bytes before names, as they were written. */
import { hasCode } from "../../core/errors.ts";
import { counted } from "../../core/text.ts";
import type { Disk } from "../../system/disk.ts";
import type { Database } from "../../system/sqlite.ts";
import { type Backend, directoryBackend } from "../backends/backend.ts";
import { Mirror } from "../backends/mirror.ts";
import type { MirrorPlace } from "../backends/mirror_contents.ts";
import { coldStoreNotGiven } from "../backends/mirror_errors.ts";
import { MirrorHistory } from "../backends/mirror_history.ts";
import { withParity } from "../backends/with_parity.ts";
import type { Runtime } from "../base/jobs.ts";
import { protectSmallFiles } from "../base/small_files.ts";
import { Space } from "../base/space.ts";
import { Catalog } from "../catalog/catalog.ts";
import { ChunkStore } from "../chunks/chunk_store.ts";
import { ColdTier } from "../chunks/cold_tier.ts";
import { HotTier } from "../chunks/hot_tier.ts";
import { PackCopies } from "../chunks/pack_copies.ts";
import { applyRecords } from "../journal/replay.ts";
import { JournalWriter } from "../journal/writer.ts";
import { releasePruned, relistLostChunks } from "../upkeep/collecting.ts";
import { Fetcher } from "../upkeep/mirrors/fetching.ts";
import { recoverJournal } from "./journal.ts";

/** The mark of a catalog that has looked into the cold store. */
const SEARCHED = "searchedColdStore";

export interface RecoveryOptions extends Runtime {
  disk: Disk;
  /** The catalog's file. The caller closes it. */
  db: Database;
  /** Milliseconds without a write or download before a file cools. */
  coldAfter: number;
  /** The data directory's `cold/` unless given. */
  backend?: Backend;
  /** The mirrors, and the cold store. */
  places?: MirrorPlace[];
  /** The real path of `disk`. */
  directory?: string;
  /** For a rebuild by hand, which may use a mirror that has lost its marker. */
  takesOver?: boolean;
}

/** The journal, the chunks and their index, in agreement. */
export interface Recovered {
  catalog: Catalog;
  journal: JournalWriter;
  chunks: ChunkStore;
  space: Space;
  packCopies: PackCopies;
  fetcher: Fetcher;
  history: MirrorHistory;
  /** In a record of the journal, which should therefore be written anew. */
  hasFlippedBit: boolean;
}

/** `cleanup` closes what this opens. */
export async function recoverStore(
  options: RecoveryOptions,
  cleanup: AsyncDisposableStack,
): Promise<Recovered> {
  const { db, directory = "", disk, log, now, places = [], repairs } = options;
  const history = new MirrorHistory(disk, directory);
  const coldStore = places.find(({ isColdStore }) => isColdStore);
  if (history.coldStore && !coldStore) throw coldStoreNotGiven(history.coldStore);
  // An outage must not hide that the key is missing.
  if (history.coldStore) await coldStore!.key(false);
  const local = withParity(options.backend ?? directoryBackend(disk), repairs);
  const catalog = new Catalog(db);
  const space = new Space(disk, now);

  const { store, journal: file, reached } = await recoverJournal("start", {
    ...{ ...options, catalog },
    ...{ backend: local, hasColdStore: coldStore !== undefined },
  });
  await history.endLastRun(reached);
  const journal = cleanup.use(new JournalWriter(file, { catalog, space, now }));
  const position = catalog.position();
  if (position.store !== store || position.generation !== file.generation) {
    catalog.startOver(store, file.generation);
  }
  await protectSmallFiles(disk, store, options.repairs);

  const mirrors = places.map((place) => new Mirror(place, { ...options, history, store }));
  const packCopies = new PackCopies(local, mirrors, repairs);
  const cold = cleanup.use(new ColdTier({ ...options, backend: packCopies, catalog }));
  await cold.recover();
  const hot = cleanup.use(new HotTier({ ...options, catalog }));
  await hot.recover();
  const chunks = new ChunkStore(hot, cold, catalog, now);

  const { damagedAt, repairedAt } = await applyRecords(catalog, file);
  if (damagedAt !== undefined) log(await file.cutTornTail(damagedAt));
  if (reached.generation === file.generation) await history.endLastRun(file);
  await file.removeOlder();
  await journal.checkClock();
  // A replay brings back the chunk lists of pruned versions, whose bytes are rightly gone.
  if (catalog.chunks.lostCount() > 0) await releasePruned({ catalog, chunks });
  const fetcher = new Fetcher({ ...options, catalog, chunks, packCopies });
  await findLostChunks(
    { catalog, chunks, fetcher, packCopies },
    history.coldStore !== undefined || history.isRecovering,
  );
  const lost = history.isRecovering ? 0 : catalog.chunks.lostCount();
  if (lost > 0) {
    log(`Damaged or missing: ${counted(lost, "chunk")}. \`larder verify\` names the files.`);
  }
  return {
    catalog,
    journal,
    chunks,
    space,
    packCopies,
    fetcher,
    history,
    hasFlippedBit: repairedAt !== undefined,
  };
}

/** A new catalog knows nothing of a cold store's packs, so it `mustReach` that before it serves. */
async function findLostChunks(
  { catalog, chunks, fetcher, packCopies }: Pick<
    Recovered,
    "catalog" | "chunks" | "fetcher" | "packCopies"
  >,
  mustReach: boolean,
): Promise<void> {
  const isNew = catalog.marks.get(SEARCHED) === undefined;
  try {
    if (mustReach && isNew && catalog.chunks.lostCount() > 0) await packCopies.coldStore?.open();
    // After a power cut the catalog may list packs that have left it, and lack their successors.
    else if (mustReach) await packCopies.coldStore?.tryOpen();
    await relistLostChunks({ catalog, chunks }, catalog.packs.withDeadSpace());
    if (packCopies.mirrors.length > 0) await fetcher.search();
    if (isNew && packCopies.coldStore) catalog.marks.set(SEARCHED, 1);
  } catch (error) {
    if (!hasCode(error, "unavailable", "cold-store") || (mustReach && isNew)) throw error;
  }
}
