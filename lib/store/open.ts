import { existsSync } from "node:fs";
import { join } from "node:path";
import { causeOf, hasCode, LarderError } from "../core/errors.ts";
import { SECOND } from "../core/limits.ts";
import { ROOT } from "../core/paths.ts";
import { quoted } from "../core/text.ts";
import { type Disk, realDisk } from "../system/disk.ts";
import { tryLock } from "../system/file_lock.ts";
import { STORE_FILE } from "../system/local_server.ts";
import { type Database, isUnwritableDatabase, withTemporaryDatabase } from "../system/sqlite.ts";
import { heldByOther } from "./backends/mirror_errors.ts";
import { MirrorContents, type MirrorPlace } from "./backends/mirror_contents.ts";
import { MirrorHistory } from "./backends/mirror_history.ts";
import { Repairs } from "./base/coordination.ts";
import { hasFile } from "./base/disk.ts";
import type { Runtime } from "./base/jobs.ts";
import { readIdentity, repairSmallFiles } from "./base/small_files.ts";
import { isDiskFull, Space } from "./base/space.ts";
import { takeCatalogSum, writeCatalogSum } from "./catalog/file_sum.ts";
import { CORRUPT_MARK, explainCorruption, markCorrupt } from "./catalog/integrity.ts";
import { PageSums } from "./catalog/page_sums.ts";
import { CATALOG_FILE, openCatalogFile, prepareSchema } from "./catalog/schema.ts";
import { HOT_DIRECTORY, JOURNAL_DIRECTORY } from "./formats/file_names.ts";
import { MirrorRecovery } from "./recovery/from_mirror.ts";
import { rebuildCatalog, type RebuildOptions, type RebuildReport } from "./recovery/rebuild.ts";
import { Store, type StoreOptions } from "./store.ts";

const ROOM_LOOK_MS = 10 * SECOND;

export interface StoreSettings extends Pick<StoreOptions, "coldAfter" | "log" | "repairs"> {
  directory: string;
  /** The mirrors and the cold store. Their requests end when the store stops. */
  connect?(runtime: Runtime): MirrorPlace[];
  now?: () => number;
}

/** Opens a data directory for this process alone, creates it if need be, and starts its jobs. */
export async function openStore(
  settings:
    & StoreSettings
    & Pick<StoreOptions, "silentAfter" | "keep" | "policyProblem" | "mirrorGrace" | "mirrorAway">,
): Promise<Store> {
  const { directory, log, now = Date.now, repairs = new Repairs(log) } = settings;
  using lock = new DisposableStack();
  const disk = await lockDirectory(directory, lock, repairs);
  const realPath = Deno.realPathSync(directory);
  requireNotRecovering(disk, realPath);
  /** Each try at opening ends its own requests to the mirrors. */
  async function prepare(): Promise<Attempt> {
    const stop = new AbortController();
    const runtime = { log, repairs, now, stopped: stop.signal };
    const places = settings.connect?.(runtime) ?? [];
    const isNew = readIdentity(disk) === undefined && !hasFile(disk, JOURNAL_DIRECTORY);
    for (const place of isNew ? places : []) await requireUnclaimed(place, repairs);
    return { options: { ...settings, ...runtime, directory: realPath, disk, places }, stop };
  }

  const store = await openWithCatalogFile(disk, prepare, lock).catch((error) => {
    if (!isDiskFull(error) && !isUnwritableDatabase(error)) throw error;
    log(
      `Cannot write the catalog (${causeOf(error)}). A temporary one serves until there is room.`,
    );
    return openWithTemporaryCatalog(disk, prepare, lock);
  });
  store.jobs.start();
  return store;
}

interface Attempt {
  options: Omit<StoreOptions, "db"> & RebuildOptions;
  stop: AbortController;
}

/** Rebuilds the catalog if it proves to be wrong. The store takes the lock over. */
async function openWithCatalogFile(
  disk: Disk,
  prepare: () => Promise<Attempt>,
  lock: DisposableStack,
): Promise<Store> {
  const sum = await takeCatalogSum(disk);
  let fault: string | undefined;
  if (hasFile(disk, CORRUPT_MARK)) {
    fault = sum === "changed"
      ? "it is not as the last run left it"
      : "the last run found it corrupt";
  }
  while (true) {
    const { options, stop } = await prepare();
    if (fault) {
      options.log(`The catalog cannot be used (${fault}). Rebuilding it from journal and packs.`);
      await rebuildCatalog("rebuild", options);
    }
    const isProven = fault !== undefined || sum === "same" || !hasFile(disk, CATALOG_FILE);
    const owned = new AsyncDisposableStack();
    let db: Database | undefined;
    let pageSums: PageSums | undefined;
    let store: Store | undefined;
    try {
      db = openCatalogFile(join(options.directory, CATALOG_FILE));
      const sums = pageSums = new PageSums(disk, db);
      const opened = store = await Store.open({ ...options, db, pageSums }, owned, stop);
      await store.auditIfNeeded(isProven);
      owned.use(lock.move());
      owned.defer(() => opened.isCatalogProven ? writeCatalogSum(disk) : undefined);
      owned.use(sums);
      owned.use(db);
      // Or the sum that is written next would vouch for a bit that has flipped in this run.
      owned.defer(() => sums.fault().then((found) => void (found && markCorrupt(disk))));
      if (fault) options.repairs.report(`Rebuilt the damaged catalog: ${fault}.`);
      if (fault && !store.alerts.open(ROOT).some(({ type }) => type === "catalog")) {
        const text = `The catalog was damaged (${fault}), and has been rebuilt from the journal ` +
          "and the packs. Check the server's disk, and run larder verify.";
        store.alerts.raise({ type: "catalog", text });
      }
      return store;
    } catch (error) {
      const isUnusable = explainCorruption(error) || (!db && hasCode(error, "damaged"));
      await store?.[Symbol.asyncDispose]();
      db?.[Symbol.dispose]();
      pageSums?.[Symbol.dispose]();
      if (!isUnusable || fault) throw error;
      fault = store ? "it differs from the journal" : causeOf(error);
    }
  }
}

/** For a disk without a free byte. The catalog's file only falls behind, as it does in a crash. */
function openWithTemporaryCatalog(
  disk: Disk,
  prepare: () => Promise<Attempt>,
  lock: DisposableStack,
): Promise<Store> {
  return withTemporaryDatabase(async (db) => {
    const { options, stop } = await prepare();
    prepareSchema(db);
    const owned = new AsyncDisposableStack();
    const store = await Store.open({ ...options, db }, owned, stop);
    owned.use(lock.move());
    owned.use(db);
    const { now } = options;
    store.jobs.add({
      name: "Looking for room for the catalog",
      firstRun: () => now() + ROOM_LOOK_MS,
      run() {
        if (new Space(disk, now).room() > 0) store.mustReopen.emit();
        return Promise.resolve(now() + ROOM_LOOK_MS);
      },
      retryMs: ROOM_LOOK_MS,
    });
    return store;
  });
}

/** Rebuilds a data directory that no server is using: its catalog, or from mirrors all of it. */
export async function rebuildStore(
  settings: StoreSettings & { salvage: boolean; at?: number; from?: string },
): Promise<RebuildReport> {
  const { directory, log, now = Date.now, repairs = new Repairs(log) } = settings;
  const has = (name: string): boolean => existsSync(join(directory, name));
  if (!settings.connect && !has(STORE_FILE) && !(has(JOURNAL_DIRECTORY) && has(HOT_DIRECTORY))) {
    throw new LarderError(
      "not-found",
      `${quoted(directory)} is not a Larder data directory.`,
      `Give --data the folder that holds ${STORE_FILE}, or --mirror to start again from one. Nothing was changed.`,
    );
  }
  using lock = new DisposableStack();
  const runtime = { log, repairs, now, stopped: new AbortController().signal };
  const disk = await lockDirectory(directory, lock, repairs);
  await takeCatalogSum(disk);
  const purpose = settings.salvage ? "salvage" : "rebuild";
  const places = settings.connect?.(runtime) ?? [];
  const options = {
    ...settings,
    ...runtime,
    directory: Deno.realPathSync(directory),
    disk,
    places,
  };
  if (places.length === 0) requireNotRecovering(disk, options.directory);
  const fromMirrors = places.length > 0 ? await MirrorRecovery.begin(purpose, options) : undefined;
  return await rebuildCatalog(purpose, { ...options, fromMirrors });
}

function requireNotRecovering(disk: Disk, directory: string): void {
  if (!new MirrorHistory(disk, directory).isRecovering) return;
  const message = "A rebuild of this data directory from its mirror was broken off.";
  throw new LarderError(
    "conflict",
    message,
    "Run `larder-server rebuild` again, with the same flags.",
  );
}

/** Asked before a new store is made, so that a refused directory stays empty for a `rebuild`. */
async function requireUnclaimed(place: MirrorPlace, repairs: Repairs): Promise<void> {
  const { marker, sizes } = await MirrorContents.read(place, repairs);
  if (sizes.size > 0) throw heldByOther(place.url, marker);
}

/** Puts the lock into `held`. It refuses a newer format before anything is changed. */
async function lockDirectory(
  directory: string,
  held: DisposableStack,
  repairs: Repairs,
): Promise<Disk> {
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
  await repairSmallFiles(disk, repairs);
  readIdentity(disk);
  await new Space(disk, Date.now).removeReserveFileIfFull();
  return disk;
}
