/** What the store's services share, and the order in which a start recovers it. */
import { counted } from "../core/text.ts";
import { type Database, isFullDatabase } from "../system/sqlite.ts";
import { Applier } from "./catalog/apply.ts";
import { ChunkIndex } from "./catalog/chunk_index.ts";
import { HotIndex } from "./catalog/hot_index.ts";
import { Tree } from "./catalog/tree.ts";
import type { Disk } from "./disk.ts";
import { readIdentity, writeIdentity } from "./identity.ts";
import { recoverJournal } from "./journal/recovery.ts";
import { Ledger } from "./ledger.ts";
import { HotPacks } from "./packs/hot_packs.ts";
import { Space } from "./space.ts";

/** All that the store takes from outside. Tests pass their own disk and clock. */
export interface Surroundings {
  disk: Disk;
  /** The catalog. The caller closes it. */
  db: Database;
  now: () => number;
  log: (line: string) => void;
  /** Milliseconds without a write or download before a file cools. */
  coldAfter: number;
}

export interface StoreParts extends Surroundings {
  id: string;
  space: Space;
  chunks: ChunkIndex;
  hotIndex: HotIndex;
  tree: Tree;
  hot: HotPacks;
  ledger: Ledger;
  /** Writes to the catalog what may be lost, so that a full disk does not stop reads. */
  note: (write: () => unknown) => void;
  /** Called when something has become hot. */
  onActivity: () => void;
  /** Called when something may have become free to remove. */
  onRelease: () => void;
}

/** Recovers bytes before names, as they were written. `cleanup` closes what this opens. */
export async function recoverParts(
  surroundings: Surroundings,
  cleanup: AsyncDisposableStack,
): Promise<StoreParts> {
  const { disk, db, now, log, coldAfter } = surroundings;
  const knownId = readIdentity(disk);
  const space = new Space(disk, now);
  const chunks = new ChunkIndex(db);
  const hotIndex = new HotIndex(db, chunks);
  const { id, journal } = await recoverJournal(surroundings, knownId);
  const ledger = new Ledger(journal, db, new Applier(db, chunks), space, now);
  cleanup.defer(() =>
    ledger.change(() => {}).catch(() => {}).then(() => ledger.journal[Symbol.dispose]())
  );
  if (id !== knownId) await writeIdentity(disk, id);

  const hot = cleanup.use(new HotPacks(disk, hotIndex));
  await hot.recover(now(), log);

  const damagedAt = await ledger.catchUp();
  if (damagedAt !== undefined) {
    const kept = await journal.cutTornTail(damagedAt);
    log(`Cut an unfinished record off the journal${kept ? ` and kept it in ${kept}` : ""}.`);
  }
  await journal.removeOlder();
  const lost = db.value<number>("SELECT count(*) FROM lost")!;
  if (lost > 0) {
    log(`Damaged or missing: ${counted(lost, "chunk")}. \`larder verify\` names the files.`);
  }

  const note = (write: () => unknown): void => {
    try {
      db.transaction(write);
    } catch (error) {
      if (!isFullDatabase(error)) throw error;
    }
  };
  const tree = new Tree(db, (time) => time + coldAfter <= now());
  const services = { id, space, chunks, hotIndex, tree, hot, ledger, note };
  return { ...surroundings, ...services, onActivity() {}, onRelease() {} };
}
