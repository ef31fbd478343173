import { join } from "node:path";
import { causeOf, hasCode, LarderError } from "../core/errors.ts";
import type { TreePath } from "../core/paths.ts";
import type { Status } from "../core/protocol.ts";
import { quoted } from "../core/text.ts";
import { tryLock } from "../system/file_lock.ts";
import { type Database, isCorruptDatabase, removeDatabase } from "../system/sqlite.ts";
import { CATALOG_FILE, openCatalog } from "./catalog/file.ts";
import type { Tree } from "./catalog/tree.ts";
import { realDisk } from "./disk.ts";
import { Folders } from "./folders.ts";
import { readIdentity } from "./identity.ts";
import { Ingest } from "./ingest/ingest.ts";
import { recoverParts, type StoreParts, type Surroundings } from "./parts.ts";
import { Reader } from "./reader.ts";
import { Sessions } from "./sessions.ts";
import { statusOf } from "./status.ts";

/** All that is durable. It knows nothing of HTTP. */
export class Store implements AsyncDisposable {
  readonly tree: Tree;
  readonly folders: Folders;
  readonly ingest: Ingest;
  readonly reader: Reader;
  readonly sessions: Sessions;

  private constructor(
    private readonly parts: StoreParts,
    private readonly cleanup: AsyncDisposableStack,
  ) {
    this.tree = parts.tree;
    this.folders = new Folders(parts);
    this.ingest = new Ingest(parts, this.folders);
    this.reader = new Reader(parts);
    this.sessions = new Sessions(parts.db, parts.now);
  }

  /** Recovers from whatever ended the last run. The store closes `owned` after itself. */
  static async open(surroundings: Surroundings, owned?: Disposable): Promise<Store> {
    await using cleanup = new AsyncDisposableStack();
    const parts = await recoverParts(surroundings, cleanup);
    const all = new AsyncDisposableStack();
    all.use(owned);
    all.use(cleanup.move());
    return new Store(parts, all);
  }

  /** Why it cannot take backups now, if it cannot. */
  health(): LarderError | undefined {
    return this.parts.space.problem();
  }

  status(scope: TreePath): Omit<Status, "serverVersion"> {
    return statusOf(this.parts.db, this.folders, scope);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.cleanup.disposeAsync();
  }
}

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
  const catalog = join(directory, CATALOG_FILE);
  for (let attempt = 1;; attempt++) {
    let db: Database | undefined;
    try {
      db = openCatalog(catalog);
      const owned = new DisposableStack();
      const store = await Store.open({ disk, db, now: Date.now, log, coldAfter }, owned);
      owned.use(lock.move());
      owned.use(db);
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
