/** What the server is known to hold of one folder. Only a cache: it can always be made again. */
import { hash } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { causeOf, LarderError } from "../../core/errors.ts";
import { MAX_NAMED_PATHS } from "../../core/limits.ts";
import { fingerprint, type Kind } from "../../core/metadata.ts";
import { joinPath, nameOf, parentOf, type TreePath } from "../../core/paths.ts";
import type { Entry, LeftOut } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { isLocked, tryLock } from "../../system/file_lock.ts";
import {
  Database,
  isCorruptDatabase,
  type Parameters,
  removeDatabase,
  sqlWithin,
} from "../../system/sqlite.ts";

const FORMAT = 2;

const SCHEMA = `
  -- The folder itself is the row with an empty dir and an empty name.
  CREATE TABLE entries (
    dir TEXT, name TEXT, kind TEXT NOT NULL, stamp TEXT NOT NULL, fingerprint TEXT NOT NULL,
    mount INTEGER NOT NULL, synced INTEGER NOT NULL, listing INTEGER NOT NULL,
    inode INTEGER, linked INTEGER,
    PRIMARY KEY (dir, name)
  ) WITHOUT ROWID;
  CREATE TABLE left_out (path TEXT PRIMARY KEY, reason TEXT NOT NULL, seen INTEGER NOT NULL);
  CREATE TABLE server (store TEXT, head INTEGER, listing INTEGER NOT NULL);
  INSERT INTO server VALUES (NULL, NULL, 0);
  PRAGMA user_version = ${FORMAT};`;

/** A scan reads every row, and needs the long fingerprint only where a stamp has changed. */
const KNOWN =
  "SELECT name, kind, stamp, mount, synced, iif(linked, inode, NULL) AS linkedInode FROM entries";

/** The server's current version of a path, and the local state that it was made from. */
export interface KnownEntry {
  name: string;
  kind: Kind;
  stamp: string;
  /** What `Mounts.levelOf` gave for the directory. */
  mount: number;
  /** 0 if an upload made the version. */
  synced: number;
  /** Present if the file had other names. */
  linkedInode: number | null;
}

/** A change that the server has acknowledged. */
export interface SentEntry extends Pick<KnownEntry, "kind" | "stamp" | "mount"> {
  path: string;
  fingerprint: string;
  inode?: number;
  linked?: boolean;
}

/** An entry of the server's listing. */
export interface ListedEntry extends Pick<SentEntry, "path" | "kind" | "fingerprint"> {
  synced: boolean;
  mount?: number;
}

export function listedEntry(path: string, entry: Entry): ListedEntry {
  const { kind, etag, synced, mount } = entry;
  const metadata = { ...entry, mtime: Date.parse(entry.mtime) };
  return { path, kind, fingerprint: fingerprint(metadata, etag ?? undefined), synced, mount };
}

export function stateFile(stateDirectory: string, root: string, remote: TreePath): string {
  return join(stateDirectory, `${hash("sha256", `${root}\0${remote}`).slice(0, 32)}.db`);
}

/** Whether some process has the folder open, be it a client of release 0.1. */
export function isStateInUse(stateDirectory: string, root: string, remote: TreePath): boolean {
  return isLocked(`${stateFile(stateDirectory, root, remote)}.lock`);
}

export class FolderState implements Disposable {
  #db: Database;

  private constructor(readonly file: string, private readonly lock?: Disposable) {
    this.#db = openDatabase(file);
  }

  /** Nothing if another process has it open. */
  static open(file: string): FolderState | undefined {
    try {
      const lock = tryLock(`${file}.lock`);
      return lock && new FolderState(file, lock);
    } catch (error) {
      throw new LarderError(
        "local-file",
        `Cannot open the client's state ${quoted(file)}: ${causeOf(error)}.`,
        "Choose a directory that you can write to with --state.",
      );
    }
  }

  /** Empty, and gone once it is closed. */
  static temporary(): FolderState {
    return new FolderState("");
  }

  /** A throwaway copy, which neither disturbs nor waits for a running sync. */
  static copyOf(file: string): FolderState {
    const copy = FolderState.temporary();
    try {
      if (existsSync(file)) {
        // Deno's SQLite refuses ATTACH, so the rows pass through here.
        using original = new Database(file);
        copy.#copyFrom(original);
      }
    } catch { /* Without the cache, files are compared by reading them. */ }
    return copy;
  }

  #copyFrom(original: Database): void {
    if (original.value("PRAGMA user_version") !== FORMAT) return;
    this.#db.run("UPDATE server SET store = ?", original.value<string>("SELECT store FROM server"));
    const page = `SELECT dir, name, kind, stamp, fingerprint, mount FROM entries
      WHERE (dir, name) >= (?, ?) ORDER BY dir, name LIMIT 1000`;
    const insert = "REPLACE INTO entries VALUES (?, ?, ?, ?, ?, ?, 1, 0, NULL, NULL)";
    for (let after = ["", ""];;) {
      const rows = original.all<Record<string, string>>(page, ...after).map(Object.values);
      for (const row of rows) this.#db.run(insert, ...row);
      // Each page begins with the last row of the one before.
      if (rows.length <= 1) return;
      after = rows.at(-1)!.slice(0, 2);
    }
  }

  /** Starts again from nothing, after the database was found corrupt. */
  reset(): void {
    this.#db[Symbol.dispose]();
    removeDatabase(this.file);
    this.#db = openDatabase(this.file);
  }

  get store(): string | undefined {
    return this.#db.value("SELECT store FROM server");
  }

  /** The folder's head on the server that the rows match. Nothing if they may match none. */
  get head(): number | undefined {
    return this.#db.value("SELECT head FROM server");
  }

  /** The metadata that the server kept when the rows were made. It has dropped any other. */
  get attributes(): string {
    return this.#db.value("SELECT names FROM attributes") ?? "";
  }

  set attributes(names: string) {
    this.#db.run("REPLACE INTO attributes (rowid, names) VALUES (1, ?)", names);
  }

  get(path: string): KnownEntry | undefined {
    return this.#db.get(`${KNOWN} WHERE dir = ? AND name = ?`, parentOf(path), nameOf(path));
  }

  fingerprintOf(path: string): string | undefined {
    const sql = "SELECT fingerprint FROM entries WHERE dir = ? AND name = ?";
    return this.#db.value(sql, parentOf(path), nameOf(path));
  }

  children(directory: string): KnownEntry[] {
    return this.#db.all(`${KNOWN} WHERE dir = ? AND name != ''`, directory);
  }

  /** Whether sync has put anything into the directory. */
  hasSyncedChildren(directory: string): boolean {
    const sql = "SELECT 1 FROM entries WHERE dir = ? AND name != '' AND synced LIMIT 1";
    return this.#db.value(sql, directory) !== undefined;
  }

  /** Whether the directory, or one below it, was a mount point. */
  holdsMount(directory: string): boolean {
    const sql = `SELECT 1 FROM entries WHERE mount AND ${sqlWithin("dir", 1)} LIMIT 1`;
    return Boolean(this.get(directory)?.mount || this.#db.value(sql, directory));
  }

  /** Up to `most` files with these inodes. It reads every row, which spares all passes an index. */
  pathsWithInodes(inodes: Iterable<number>, most: number): string[] {
    const sql = `SELECT dir, name FROM entries
      WHERE inode IN (SELECT value FROM json_each(?)) LIMIT ${most}`;
    return this.#db.all<{ dir: string; name: string }>(sql, JSON.stringify([...inodes]))
      .map(({ dir, name }) => joinPath(dir, name));
  }

  /** Records one commit. A head other than the expected one means that someone else wrote too. */
  record(sent: SentEntry[], previousHead?: number, head?: number): void {
    this.#db.transaction(() => {
      const rows: Parameters[] = [];
      for (const { path, kind, stamp, fingerprint, mount, inode, linked } of sent) {
        const [dir, name] = [parentOf(path), nameOf(path)];
        if (kind === "deleted") {
          this.#db.run("DELETE FROM entries WHERE dir = ? AND name = ?", dir, name);
        } else rows.push([dir, name, kind, stamp, fingerprint, mount, inode, linked ? 1 : 0]);
      }
      this.#db.insertAll("REPLACE INTO entries VALUES (?, ?, ?, ?, ?, ?, 1, 0, ?, ?)", rows);
      this.#db.run("UPDATE server SET head = iif(head = ?, ?, NULL)", previousHead, head);
    });
  }

  /** For a folder that has taken over from another, whose disks were mounted in other places. */
  forgetMounts(): void {
    this.#db.run("UPDATE entries SET mount = 0 WHERE mount");
  }

  /** With `NO_STAMP`, it makes the next scan read a file although it looks unchanged. */
  setStamp(path: string, stamp: string): void {
    this.#db.run(
      "UPDATE entries SET stamp = ? WHERE dir = ? AND name = ?",
      stamp,
      parentOf(path),
      nameOf(path),
    );
  }

  /** Replaces the rows with the server's listing. A stamp stays where the version is the same. */
  async adopt(
    pages: AsyncIterable<ListedEntry[]> | Iterable<ListedEntry[]>,
    store?: string,
    head?: number,
  ): Promise<void> {
    const listing = this.#db.value<number>("SELECT listing + 1 FROM server");
    this.#db.run("UPDATE server SET head = NULL, listing = ?", listing);
    const upsert = `INSERT INTO entries VALUES (?, ?, ?, '', ?, ?, ?, ?, NULL, NULL)
      ON CONFLICT DO UPDATE SET
      stamp = iif(fingerprint = excluded.fingerprint, stamp, ''), kind = excluded.kind,
      fingerprint = excluded.fingerprint, synced = excluded.synced, listing = excluded.listing`;
    for await (const page of pages) {
      this.#db.transaction(() => {
        for (const { path, kind, fingerprint, synced, mount = 0 } of page) {
          this.#db.run(
            upsert,
            parentOf(path),
            nameOf(path),
            kind,
            fingerprint,
            mount,
            +synced,
            listing,
          );
        }
      });
    }
    this.#db.run("DELETE FROM entries WHERE listing != ?", listing);
    this.#db.run("UPDATE server SET store = ?, head = ?", store, head);
  }

  /** Notes what a restore in place is about to do, for whichever process makes the next pass. */
  noteRestored(changes: Iterable<{ path: string; isRemoved: boolean }>): void {
    this.#db.transaction(() => {
      for (const { path, isRemoved } of changes) {
        this.#db.run("REPLACE INTO restored VALUES (?, ?)", path, +isRemoved);
      }
    });
  }

  wasRestored(path: string, isRemoved: boolean): boolean {
    const sql = "SELECT 1 FROM restored WHERE path = ? AND removed = ?";
    return this.#db.value(sql, path, +isRemoved) !== undefined;
  }

  forgetRestored(): void {
    if (this.#db.value("SELECT 1 FROM restored LIMIT 1")) this.#db.run("DELETE FROM restored");
  }

  /** Begins a pass's review of what is left out. `dropResolvedLeftOut` ends it. */
  reviewLeftOut(): void {
    this.#db.run("UPDATE left_out SET seen = 0 WHERE seen");
  }

  /** Gives whether this is news. */
  leaveOut(path: string, reason: string): boolean {
    const before = this.#db.value("SELECT reason FROM left_out WHERE path = ?", path);
    this.#db.run("INSERT OR REPLACE INTO left_out VALUES (?, ?, 1)", path, reason);
    return before !== reason;
  }

  /** The pass puts a path off, so it cannot tell whether anything there is mended. */
  keepLeftOut(path: string): void {
    this.#db.run(`UPDATE left_out SET seen = 1 WHERE ${sqlWithin("path", 1)}`, path);
  }

  /** Forgets what lies within the scanned paths and was not left out again. */
  dropResolvedLeftOut(scanned: Iterable<string>): void {
    if (this.leftOutCount === 0) return;
    const sql = `DELETE FROM left_out WHERE NOT seen AND ${sqlWithin("path", 1)}`;
    this.#db.transaction(() => {
      for (const path of scanned) this.#db.run(sql, path);
    });
  }

  get leftOutCount(): number {
    return this.#db.value("SELECT count(*) FROM left_out")!;
  }

  /** As many as one message names, with paths relative to the folder. */
  leftOut(): LeftOut[] {
    return this.#db.all(`SELECT path, reason FROM left_out ORDER BY path LIMIT ${MAX_NAMED_PATHS}`);
  }

  [Symbol.dispose](): void {
    this.#db[Symbol.dispose]();
    this.lock?.[Symbol.dispose]();
  }
}

/** A database that is corrupt, or of any other format, is replaced by an empty one. */
function openDatabase(file: string): Database {
  const db = openIfUsable(file);
  if (db) return db;
  removeDatabase(file);
  return prepared(new Database(file));
}

function openIfUsable(file: string): Database | undefined {
  let db: Database | undefined;
  try {
    db = new Database(file);
    if ([0, FORMAT].includes(db.value("PRAGMA user_version")!)) return prepared(db);
  } catch (error) {
    if (!isCorruptDatabase(error)) throw error;
  }
  db?.[Symbol.dispose]();
  return undefined;
}

function prepared(db: Database): Database {
  // A power cut may lose the newest rows, but the head goes with them, so the loss is noticed.
  db.exec("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL");
  if (db.value("PRAGMA user_version") === 0) db.transaction(() => db.exec(SCHEMA));
  // Outside the format, so that the state of release 0.1 stays good, for that release too.
  db.exec("CREATE TABLE IF NOT EXISTS attributes (names TEXT NOT NULL)");
  db.exec("CREATE TABLE IF NOT EXISTS restored (path TEXT PRIMARY KEY, removed INTEGER NOT NULL)");
  return db;
}
