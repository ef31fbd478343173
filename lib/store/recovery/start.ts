/** The order in which a start recovers: bytes before names, as they were written. */
import { hasCode } from "../../core/errors.ts";
import { counted } from "../../core/text.ts";
import type { Disk } from "../../system/disk.ts";
import type { Database } from "../../system/sqlite.ts";
import { type Backend, directoryBackend } from "../backends/backend.ts";
import { Bucket } from "../backends/bucket.ts";
import { bucketNotGiven, type BucketSettings, readBucketFile } from "../backends/bucket_lease.ts";
import { MigratingBackend } from "../backends/migrating.ts";
import { withParity } from "../backends/with_parity.ts";
import type { Runtime } from "../base/jobs.ts";
import { protectSmallFiles } from "../base/small_files.ts";
import { Space } from "../base/space.ts";
import { Catalog } from "../catalog/catalog.ts";
import { ChunkStore } from "../chunks/chunk_store.ts";
import { ColdTier } from "../chunks/cold_tier.ts";
import { HotTier } from "../chunks/hot_tier.ts";
import { applyRecords } from "../journal/replay.ts";
import { JournalWriter } from "../journal/writer.ts";
import { releasePruned, relistLostChunks } from "../upkeep/collecting.ts";
import { OFF_SITE_UNTIL } from "../upkeep/off_site_copy.ts";
import { recoverJournal } from "./journal.ts";

export interface RecoveryOptions extends Runtime {
  disk: Disk;
  /** The catalog's file. The caller closes it. */
  db: Database;
  /** Milliseconds without a write or download before a file cools. */
  coldAfter: number;
  /** The data directory's `cold/` unless given. */
  backend?: Backend;
  /** Where cold packs go, in place of that. */
  bucket?: BucketSettings;
}

/** The journal, the chunks and their index, in agreement. */
export interface Recovered {
  catalog: Catalog;
  journal: JournalWriter;
  chunks: ChunkStore;
  space: Space;
  /** The cold tier's backend, if that is a bucket. */
  offSite?: MigratingBackend;
  /** In a record of the journal, which should therefore be written anew. */
  hasFlippedBit: boolean;
}

/** `cleanup` closes what this opens. */
export async function recoverStore(
  options: RecoveryOptions,
  cleanup: AsyncDisposableStack,
): Promise<Recovered> {
  const { bucket, coldAfter, db, disk, log, now } = options;
  const bucketFile = readBucketFile(disk);
  if (bucketFile?.established && !bucket) throw bucketNotGiven(bucketFile);
  const local = withParity(options.backend ?? directoryBackend(disk), options.repairs);
  const offSite = bucket && await MigratingBackend.open(local, new Bucket(bucket, disk));
  const backend = offSite ?? local;
  const catalog = new Catalog(db);
  catalog.tree.isCold = (stamp, hasBytes) =>
    (hasBytes || catalog.labels.timeOf(stamp) + coldAfter <= now()) &&
    (!offSite || stamp <= (catalog.marks.get(OFF_SITE_UNTIL) ?? 0));
  // A new catalog knows nothing of the bucket's packs, and would take their files for lost.
  const canWaitForBucket = !bucketFile || catalog.position().size > 0;
  const space = new Space(disk, now);

  const { store, journal: file } = await recoverJournal("start", { ...options, catalog, backend });
  const journal = cleanup.use(new JournalWriter(file, { catalog, space, now }));
  const position = catalog.position();
  if (position.store !== store || position.generation !== file.generation) {
    catalog.startOver(store, file.generation);
  }
  await protectSmallFiles(disk, store, options.repairs);

  const cold = cleanup.use(new ColdTier({ ...options, backend, catalog }));
  const isReached = await cold.recover().then(() => true, (error) => {
    // A refusal at the very first start is a mistake in the settings. Later it may pass.
    const mayPass = hasCode(error, "unavailable") || (bucketFile && hasCode(error, "cold-store"));
    if (!mayPass || !canWaitForBucket) throw error;
    log(`${error.message} Backups go into the hot tier until the bucket can be used.`);
    return false;
  });
  const hot = cleanup.use(new HotTier({ ...options, catalog }));
  await hot.recover();
  const chunks = new ChunkStore(hot, cold, catalog, now);

  const { damagedAt, repairedAt } = await applyRecords(catalog, file);
  if (damagedAt !== undefined) log(await file.cutTornTail(damagedAt));
  await file.removeOlder();
  await journal.checkClock();
  // A replay brings back the chunk lists of pruned versions, whose bytes are rightly gone.
  if (catalog.chunks.lostCount() > 0) await releasePruned({ catalog, chunks });
  if (isReached) await relistLostChunks({ catalog, chunks }, catalog.packs.withDeadSpace());
  const lost = catalog.chunks.lostCount();
  if (lost > 0) {
    log(`Damaged or missing: ${counted(lost, "chunk")}. \`larder verify\` names the files.`);
  }
  return { catalog, journal, chunks, space, offSite, hasFlippedBit: repairedAt !== undefined };
}
