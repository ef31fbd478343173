import { type Database, isUnwritableDatabase } from "../../system/sqlite.ts";

/** Writes to the catalog what may be lost, so that a full disk does not stop reads. */
export function tryToNote(db: Database, write: () => unknown): void {
  try {
    db.transaction(write);
  } catch (error) {
    if (!isUnwritableDatabase(error)) throw error;
  }
}

type NoteName =
  | "created"
  | "offSiteUntil"
  | "pruned"
  | "scrubBegan"
  | "scrubEnded"
  | "scrubFetched";

/** Single numbers that outlive a restart but not a rebuild. */
export class Notes {
  constructor(private readonly db: Database) {}

  get(name: NoteName): number | undefined {
    return this.db.value<number>("SELECT value FROM notes WHERE name = ?", name);
  }

  set(name: NoteName, value: number | undefined): void {
    tryToNote(
      this.db,
      () => this.db.run("INSERT OR REPLACE INTO notes VALUES (?, ?)", name, value),
    );
  }
}
