import { join } from "node:path";
import { causeOf, hasCode, LarderError } from "../core/errors.ts";
import { quoted } from "../core/text.ts";
import { tryLock } from "../system/file_lock.ts";
import { type Database, isCorruptDatabase, removeDatabase } from "../system/sqlite.ts";
import { CATALOG_FILE, openCatalog } from "./catalog/file.ts";
import { realDisk } from "./disk.ts";
import { readIdentity } from "./identity.ts";
import { Store } from "./store.ts";
import { dropBallastIfFull } from "./upkeep/ballast.ts";

export interface StoreSettings {
  directory: string;
  coldAfter: number;
  log: (line: string) => void;
}

/** Opens a data directory for this process alone, and creates it if need be. */
export async function openStore({ directory, coldAfter, log }: StoreSettings): Promise<Store> {
  using lock = new DisposableStack();
  lock.use(lockDirectory(directory));
  const disk = realDisk(directory);
  readIdentity(disk);
  await dropBallastIfFull(disk);
  const catalog = join(directory, CATALOG_FILE);
  for (let attempt = 1;; attempt++) {
    let db: Database | undefined;
    try {
      db = openCatalog(catalog);
      const owned = new DisposableStack();
      const store = await Store.open({ disk, db, now: Date.now, log, coldAfter }, owned);
      owned.use(lock.move());
      owned.use(db);
      store.startUpkeep();
      return store;
    } catch (error) {
      const isUnusable = isCorruptDatabase(error) || (!db && hasCode(error, "damaged"));
      db?.[Symbol.dispose]();
      if (!isUnusable || attempt > 1) throw error;
      log(`The catalog cannot be used (${causeOf(error)}). Rebuilding it from journal and packs.`);
      removeDatabase(catalog);
    }
  }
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
