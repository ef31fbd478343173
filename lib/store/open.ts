import { existsSync } from "node:fs";
import { join } from "node:path";
import { causeOf, hasCode, LarderError } from "../core/errors.ts";
import { quoted } from "../core/text.ts";
import { tryLock } from "../system/file_lock.ts";
import { STORE_FILE } from "../system/local_server.ts";
import { type Database, isCorruptDatabase } from "../system/sqlite.ts";
import type { Backend } from "./backends/backend.ts";
import type { Bucket } from "./backends/bucket.ts";
import {
  heldByOther,
  isHeldBy,
  OWNER_OBJECT,
  readBucketFile,
  readOwner,
} from "./backends/bucket_lease.ts";
import { encrypted } from "./backends/encrypted.ts";
import { readOrMakeKey } from "./backends/key_file.ts";
import { type Disk, realDisk } from "./base/disk.ts";
import { readIdentity } from "./base/identity.ts";
import { removeReserveFileIfFull } from "./base/space.ts";
import { CATALOG_FILE, openCatalog } from "./catalog/file.ts";
import { CORRUPT, isMarkedCorrupt } from "./catalog/integrity.ts";
import { takeOverBucket } from "./recovery/from_bucket.ts";
import { rebuildCatalog, type RebuildReport } from "./recovery/rebuild.ts";
import { Store } from "./store.ts";

export interface StoreSettings {
  directory: string;
  coldAfter: number;
  log: (line: string) => void;
  coldStore?: ColdStore;
}

/** A bucket for the cold tier. */
export interface ColdStore extends Pick<Bucket, "url" | "scrubBytesPerDay"> {
  keyFile: string;
  /** Gives the bucket as it is, unencrypted. Its requests end when the signal aborts. */
  connect(stopped: AbortSignal): Backend;
}

/** Opens a data directory for this process alone, and creates it if need be. */
export async function openStore(settings: StoreSettings): Promise<Store> {
  const { directory, coldAfter, log } = settings;
  using lock = new DisposableStack();
  lock.use(lockDirectory(directory));
  const disk = realDisk(directory);
  readIdentity(disk);
  await removeReserveFileIfFull(disk);
  const bucketFile = readBucketFile(disk);
  if (bucketFile?.recovering) {
    const message = "A rebuild of this data directory from its bucket was broken off.";
    throw new LarderError("conflict", message, "Run `larder-server rebuild` again.");
  }
  const stop = new AbortController();
  const bucket = await openBucket(settings, !bucketFile, stop.signal);
  if (bucket && readIdentity(disk) === undefined) await requireUnclaimed(disk, bucket);
  const rebuild = async (why: string): Promise<void> => {
    log(`The catalog cannot be used (${why}). Rebuilding it from journal and packs.`);
    await rebuildCatalog({ directory, coldAfter, log, bucket, salvage: false });
  };
  if (isMarkedCorrupt(disk)) await rebuild("the last run found it corrupt");
  const catalog = join(directory, CATALOG_FILE);
  for (let attempt = 1;; attempt++) {
    let db: Database | undefined;
    try {
      db = openCatalog(catalog);
      const owned = new DisposableStack();
      const store = await Store.open(
        { disk, db, now: Date.now, log, coldAfter, bucket },
        owned,
        stop,
      );
      owned.use(lock.move());
      owned.use(db);
      store.startUpkeep();
      return store;
    } catch (error) {
      const isUnusable = error === CORRUPT || isCorruptDatabase(error) ||
        (!db && hasCode(error, "damaged"));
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
  if (!settings.coldStore && !has(STORE_FILE) && !(has("journal") && has("hot"))) {
    throw new LarderError(
      "not-found",
      `${quoted(directory)} is not a Larder data directory.`,
      `Give --data the folder that holds ${STORE_FILE}. Nothing was changed.`,
    );
  }
  using _lock = lockDirectory(directory);
  const disk = realDisk(directory);
  readIdentity(disk);
  await removeReserveFileIfFull(disk);
  const bucket = await openBucket(settings, false, new AbortController().signal);
  if (bucket) await takeOverBucket(disk, bucket, settings.salvage);
  return await rebuildCatalog({ ...settings, bucket });
}

async function openBucket(
  { coldStore, directory, log }: StoreSettings,
  mayMakeKey: boolean,
  stopped: AbortSignal,
): Promise<Bucket | undefined> {
  if (!coldStore) return undefined;
  const { url, scrubBytesPerDay, keyFile } = coldStore;
  const plain = coldStore.connect(stopped);
  const bucket = encrypted(plain, await readOrMakeKey(keyFile, plain, mayMakeKey, log));
  return { url, scrubBytesPerDay, bucket, directory: Deno.realPathSync(directory) };
}

/** Asked before a new store is made, so that a refused directory stays empty for a `rebuild`. */
async function requireUnclaimed(disk: Disk, settings: Bucket): Promise<void> {
  const { bucket, url } = settings;
  if (!(await bucket.list()).has(OWNER_OBJECT)) return;
  const deed = await readOwner(bucket);
  if (!isHeldBy({ ...settings, disk }, deed)) throw heldByOther(url, deed);
}

function lockDirectory(directory: string): Disposable {
  let lock: Disposable | undefined;
  try {
    Deno.mkdirSync(directory, { recursive: true, mode: 0o700 });
    lock = tryLock(join(directory, "lock"));
  } catch (error) {
    throw new LarderError(
      "local-file",
      `Cannot use ${quoted(directory)} as the data directory: ${causeOf(error)}.`,
      "Give --data a folder that this user may write to.",
    );
  }
  if (lock) return lock;
  throw new LarderError(
    "locked",
    `The data directory ${quoted(directory)} is in use by another Larder server.`,
    "Stop that server, or give this one a folder of its own with --data.",
  );
}
