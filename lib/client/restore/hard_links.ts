import { fingerprint } from "../../core/metadata.ts";
import type { Entry } from "../../core/protocol.ts";
import { Database } from "../../system/sqlite.ts";

export function isHardLink({ kind, link }: Entry): boolean {
  return kind === "file" && typeof link === "string";
}

/** For each file with several names, one place in the target that holds it. Kept on disk. */
export class HardLinks implements Disposable {
  readonly #database = new Database("");

  constructor() {
    this.#database.exec(
      "CREATE TABLE files (key TEXT PRIMARY KEY, path TEXT) WITHOUT ROWID; BEGIN",
    );
  }

  /** Where this run has put or found the very same file. */
  placeOf(entry: Entry): string | undefined {
    if (!isHardLink(entry)) return undefined;
    return this.#database.value("SELECT path FROM files WHERE key = ?", keyOf(entry));
  }

  /** True once for each file that has no place: that name is fetched, and the others wait. */
  isFirst(entry: Entry): boolean {
    return this.#database.run("INSERT OR IGNORE INTO files VALUES (?, NULL)", keyOf(entry)) > 0;
  }

  remember(entry: Entry, path: string): void {
    if (!isHardLink(entry)) return;
    this.#database.run("INSERT OR REPLACE INTO files VALUES (?, ?)", keyOf(entry), path);
  }

  [Symbol.dispose](): void {
    this.#database[Symbol.dispose]();
  }
}

/** The id alone is not enough: inode numbers are reused, and names are read at different times. */
function keyOf(entry: Entry): string {
  const metadata = { ...entry, mtime: Date.parse(entry.mtime), unstable: false };
  return `${entry.size}:${fingerprint(metadata, entry.etag ?? undefined)}`;
}
