/** What the store's services share, and the order in which a start recovers it. */
import type { ChunkId } from "../../core/chunks.ts";
import { hasCode } from "../../core/errors.ts";
import { UNFINISHED_UPLOAD_MS } from "../../core/limits.ts";
import { counted } from "../../core/text.ts";
import type { Database } from "../../system/sqlite.ts";
import { type Backend, localBackend } from "../backends/backend.ts";
import { type Bucket, OffSite } from "../backends/bucket.ts";
import { bucketNotGiven, readBucketFile } from "../backends/bucket_lease.ts";
import { Holds } from "../base/coordination.ts";
import type { Disk } from "../base/disk.ts";
import { readIdentity, writeIdentity } from "../base/identity.ts";
import { Space } from "../base/space.ts";
import { Applier } from "../catalog/apply.ts";
import { ChunkIndex } from "../catalog/chunks.ts";
import { ColdCopies } from "../catalog/cold_copies.ts";
import { HotCopies } from "../catalog/hot_copies.ts";
import { Notes, tryToNote } from "../catalog/notes.ts";
import { Tree } from "../catalog/tree.ts";
import { ColdTier } from "../chunks/cold_tier.ts";
import { type Compressor, WorkerCompressor } from "../chunks/compressor.ts";
import { HotTier } from "../chunks/hot_tier.ts";
import { positionOf } from "../journal/position.ts";
import { JournalWriter } from "../journal/writer.ts";
import { Events } from "../services/events.ts";
import { Quotas } from "../services/quotas.ts";
import { releaseRetired } from "../upkeep/collecting.ts";
import { relistLostChunks } from "../upkeep/relisting.ts";
import { recoverJournal } from "./journal.ts";

/** All that the store takes from outside. Tests pass their own disk and clock. */
export interface StoreOptions {
  disk: Disk;
  /** The catalog. The caller closes it. */
  db: Database;
  now: () => number;
  log: (line: string) => void;
  /** Milliseconds without a write or download before a file cools. */
  coldAfter: number;
  /** The data directory's `cold/` unless given. */
  backend?: Backend;
  /** Takes the place of `backend`. */
  bucket?: Bucket;
  /** Workers unless given. */
  compressor?: Compressor;
}

export interface StoreParts extends Required<Omit<StoreOptions, "bucket">> {
  /** Present, and the backend too, when the cold tier is in a bucket. */
  offSite?: OffSite;
  id: string;
  /** Aborts when the store closes. */
  stopped: AbortSignal;
  space: Space;
  chunks: ChunkIndex;
  hotIndex: HotCopies;
  coldIndex: ColdCopies;
  tree: Tree;
  notes: Notes;
  quotas: Quotas;
  hot: HotTier;
  cold: ColdTier;
  ledger: JournalWriter;
  events: Events;
  /** Chunks that an upload in this process counts on and has not yet put in a draft or version. */
  chunkHolds: Holds<ChunkId>;
  /** Versions that are being read. */
  versionHolds: Holds<number>;
  /** Writes to the catalog what may be lost, so that a full disk does not stop reads. */
  note: (write: () => unknown) => void;
  /** Called when something has become hot. */
  onActivity: () => void;
  /** Called while a backup is arriving, and when names have come or gone. */
  onNames: () => void;
  /** Called when something may have become free to remove. */
  onRelease: () => void;
}

/** Recovers bytes before names, as they were written. `cleanup` closes what this opens. */
export async function recoverParts(
  surroundings: StoreOptions,
  stopped: AbortSignal,
  cleanup: AsyncDisposableStack,
): Promise<StoreParts> {
  const { disk, db, now, log, coldAfter, bucket } = surroundings;
  const knownId = readIdentity(disk);
  const offSite = bucket && new OffSite(bucket, disk);
  const backend = offSite ?? surroundings.backend ?? localBackend(disk);
  const bucketFile = readBucketFile(disk);
  if (bucketFile?.established && !offSite) throw bucketNotGiven(bucketFile);
  // A new catalog knows nothing of the bucket's packs, and would take their files for lost.
  const canWaitForBucket = !bucketFile || (positionOf(db)?.applied ?? 0) > 0;
  if (knownId !== undefined) await offSite?.prepare(knownId);
  const space = new Space(disk, now);
  const chunks = new ChunkIndex(db);
  const hotIndex = new HotCopies(db, chunks);
  const coldIndex = new ColdCopies(db, chunks);
  const { id, journal } = await recoverJournal({ disk, db, backend, log }, knownId);
  const events = new Events(now);
  const applier = new Applier(db, chunks);
  const ledger = cleanup.use(new JournalWriter(journal, db, applier, space, now, events));
  if (id !== knownId) await writeIdentity(disk, id);

  if (id !== knownId) await offSite?.prepare(id);

  const cold = cleanup.use(new ColdTier(backend, coldIndex, log));
  let isReached = true;
  await cold.recover().catch((error) => {
    // A refusal at the very first start is a mistake in the settings. Later it may pass.
    const mayPass = hasCode(error, "unavailable") || (bucketFile && hasCode(error, "cold-store"));
    if (!mayPass || !canWaitForBucket) throw error;
    log(`${error.message} Backups go into the hot tier until the bucket can be used.`);
    isReached = false;
  });
  const hot = cleanup.use(new HotTier(disk, hotIndex));
  await hot.recover(now(), log);

  const damagedAt = await ledger.catchUp();
  if (damagedAt !== undefined) {
    const kept = await journal.cutTornTail(damagedAt);
    log(`Cut an unfinished record off the journal${kept ? ` and kept it in ${kept}` : ""}.`);
  }
  await journal.removeOlder();
  const versionHolds = new Holds<number>();
  // A replay brings back the chunk lists of pruned versions, whose bytes are rightly gone.
  if (db.get("SELECT 1 FROM lost")) await releaseRetired({ chunks, db, versionHolds });
  if (isReached) await relistLostChunks({ chunks, cold, coldIndex, db, disk, hotIndex, now });
  const lost = db.value<number>("SELECT count(*) FROM lost")!;
  if (lost > 0) {
    log(`Damaged or missing: ${counted(lost, "chunk")}. \`larder verify\` names the files.`);
  }

  const notes = new Notes(db);
  const isCold = (time: number, hasBytes: boolean): boolean =>
    (hasBytes || time + coldAfter <= now()) &&
    (!offSite || time <= (notes.get("offSiteUntil") ?? 0));
  return {
    ...{ ...surroundings, id, stopped, space, backend, offSite, ledger, events, notes },
    ...{ chunks, hotIndex, coldIndex, hot, cold },
    compressor: cleanup.use(surroundings.compressor ?? new WorkerCompressor()),
    tree: new Tree(db, isCold),
    quotas: new Quotas(
      db,
      () => tryToNote(db, () => chunks.expireSupplied(now() - UNFINISHED_UPLOAD_MS)),
    ),
    chunkHolds: new Holds(),
    versionHolds,
    note: (write) => tryToNote(db, write),
    onActivity() {},
    onNames() {},
    onRelease() {},
  };
}
