import { existsSync } from "node:fs";
import { join } from "node:path";
import { causeOf, hasCode, LarderError } from "../core/errors.ts";
import { quoted } from "../core/text.ts";
import { type Disk, realDisk } from "../system/disk.ts";
import { tryLock } from "../system/file_lock.ts";
import { STORE_FILE } from "../system/local_server.ts";
import type { Database } from "../system/sqlite.ts";
import type { Backend } from "./backends/backend.ts";
import {
  BucketLease,
  type BucketSettings,
  heldByOther,
  readBucketFile,
} from "./backends/bucket_lease.ts";
import { hasFile } from "./base/disk.ts";
import { readIdentity } from "./base/format_numbers.ts";
import { Space } from "./base/space.ts";
import { CORRUPT_MARK, explainCorruption } from "./catalog/integrity.ts";
import { CATALOG_FILE, openCatalogFile } from "./catalog/schema.ts";
import { HOT_DIRECTORY, JOURNAL_DIRECTORY } from "./formats/file_names.ts";
import { takeOverBucket } from "./recovery/from_bucket.ts";
import { rebuildCatalog, type RebuildReport } from "./recovery/rebuild.ts";
import { Store, type StoreOptions } from "./store.ts";

export interface StoreSettings extends Pick<StoreOptions, "coldAfter" | "log"> {
  directory: string;
  coldStore?: ColdStore;
}

/** A bucket for the cold tier. */
export interface ColdStore extends Pick<BucketSettings, "url" | "scrubBytesPerDay"> {
  /** Its requests end when the signal aborts. `mayMakeKey` unless a key has been used before. */
  connect(stopped: AbortSignal, mayMakeKey: boolean): Promise<Backend>;
}

/** Opens a data directory for this process alone, creates it if need be, and starts its jobs. */
export async function openStore(
  settings: StoreSettings & Pick<StoreOptions, "silentAfter" | "keep">,
): Promise<Store> {
  const { directory, log } = settings;
  using lock = new DisposableStack();
  const disk = await lockDirectory(directory, lock);
  const bucketFile = readBucketFile(disk);
  if (bucketFile?.recovering) {
    const message = "A rebuild of this data directory from its bucket was broken off.";
    throw new LarderError("conflict", message, "Run `larder-server rebuild` again.");
  }
  const stop = new AbortController();
  const bucket = await openBucket(settings, !bucketFile, stop.signal);
  if (bucket && readIdentity(disk) === undefined) await requireUnclaimed(disk, bucket);
  const options = { ...settings, disk, bucket, now: Date.now, stopped: stop.signal };
  const rebuild = async (why: string): Promise<void> => {
    log(`The catalog cannot be used (${why}). Rebuilding it from journal and packs.`);
    await rebuildCatalog("rebuild", options);
  };
  if (hasFile(disk, CORRUPT_MARK)) await rebuild("the last run found it corrupt");
  for (let attempt = 1;; attempt++) {
    let db: Database | undefined;
    try {
      db = openCatalogFile(join(directory, CATALOG_FILE));
      const owned = new DisposableStack();
      const store = await Store.open({ ...options, db }, owned, stop);
      owned.use(lock.move());
      owned.use(db);
      store.jobs.start();
      return store;
    } catch (error) {
      const isUnusable = explainCorruption(error) || (!db && hasCode(error, "damaged"));
      db?.[Symbol.dispose]();
      if (!isUnusable || attempt > 1) throw error;
      await rebuild(causeOf(error));
    }
  }
}

/** Rebuilds the catalog of a data directory that no server is using. */
export async function rebuildStore(
  settings: StoreSettings & { salvage: boolean },
): Promise<RebuildReport> {
  const { directory } = settings;
  const has = (name: string): boolean => existsSync(join(directory, name));
  if (!settings.coldStore && !has(STORE_FILE) && !(has(JOURNAL_DIRECTORY) && has(HOT_DIRECTORY))) {
    throw new LarderError(
      "not-found",
      `${quoted(directory)} is not a Larder data directory.`,
      `Give --data the folder that holds ${STORE_FILE}. Nothing was changed.`,
    );
  }
  using lock = new DisposableStack();
  const disk = await lockDirectory(directory, lock);
  const purpose = settings.salvage ? "salvage" : "rebuild";
  const stopped = new AbortController().signal;
  const bucket = await openBucket(settings, false, stopped);
  if (bucket) await takeOverBucket(purpose, disk, bucket);
  return await rebuildCatalog(purpose, { ...settings, disk, bucket, now: Date.now, stopped });
}

async function openBucket(
  { coldStore, directory }: StoreSettings,
  mayMakeKey: boolean,
  stopped: AbortSignal,
): Promise<BucketSettings | undefined> {
  if (!coldStore) return undefined;
  const backend = await coldStore.connect(stopped, mayMakeKey);
  return { ...coldStore, backend, directory: Deno.realPathSync(directory) };
}

/** Asked before a new store is made, so that a refused directory stays empty for a `rebuild`. */
async function requireUnclaimed(disk: Disk, bucket: BucketSettings): Promise<void> {
  const lease = new BucketLease(bucket, disk);
  const owner = await lease.ownerIn(await bucket.backend.list());
  if (owner && !lease.isOurs(owner)) throw heldByOther(bucket.url, owner);
}

/** Puts the lock into `held`. It refuses a newer format before anything is changed. */
async function lockDirectory(directory: string, held: DisposableStack): Promise<Disk> {
  let lock: Disposable | undefined;
  try {
    Deno.mkdirSync(directory, { recursive: true, mode: 0o700 });
    lock = held.use(tryLock(join(directory, "lock")));
  } catch (error) {
    throw new LarderError(
      "local-file",
      `Cannot use ${quoted(directory)} as the data directory: ${causeOf(error)}.`,
      "Give --data a folder that this user may write to.",
    );
  }
  if (!lock) {
    throw new LarderError(
      "locked",
      `The data directory ${quoted(directory)} is in use by another Larder server.`,
      "Stop that server, or give this one a folder of its own with --data.",
    );
  }
  const disk = realDisk(directory);
  readIdentity(disk);
  await new Space(disk, Date.now).removeReserveFileIfFull();
  return disk;
}
