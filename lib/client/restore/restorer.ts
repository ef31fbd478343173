/** Decides what to do about each entry of a backup, given what the target already holds. */
import { LarderError } from "../../core/errors.ts";
import { fingerprint } from "../../core/metadata.ts";
import type { Entry } from "../../core/protocol.ts";
import { sliceIsOver } from "../../core/scheduling.ts";
import { Spool } from "../../system/spool.ts";
import { Database } from "../../system/sqlite.ts";
import { compareWithVersion, type ContentSource } from "../content/download.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import { databaseBeside } from "../fs/sqlite_files.ts";
import { kindOf, MODE_BITS } from "../fs/stat.ts";
import { hasTempName } from "../fs/temp_file.ts";
import { DatabaseLogs } from "./database_logs.ts";
import type { RestoreReport } from "./report.ts";
import { restoreError, type Target, type WriteJob } from "./target.ts";
import { TargetPaths } from "./target_paths.ts";
import { MIN_RESUMED_BYTES, writeFiles, type WriteResult } from "./write_files.ts";

/** An entry and its path below the target: as listed at first, and then its place there. */
export interface RestoreItem {
  path: string;
  entry: Entry;
  /** Present for a file named like a database's log: one of a folder, or one that nobody asked for. */
  log?: "listed" | "if needed";
}

type Decide = (item: RestoreItem) => Promise<WriteJob | void> | void;
type Pages = AsyncIterable<RestoreItem[]> | Iterable<Iterable<RestoreItem>>;

export class Restorer implements Disposable {
  readonly #directories = new Spool<RestoreItem>();
  /** Hard links wait until every name that is already right has been seen. */
  readonly #linked = new Spool<RestoreItem>();
  readonly #postponed = new Spool<RestoreItem>();
  readonly #database = new Database("");
  readonly #hardLinks = new HardLinks(this.#database);
  readonly #targetPaths: TargetPaths;
  readonly #logs: DatabaseLogs;
  #namesInRoot = 0;
  #startedEmpty = false;

  constructor(
    private readonly source: ContentSource,
    private readonly target: Target,
    private readonly report: RestoreReport,
    private readonly overwrite: boolean,
    /** Then a file whose bytes are missing comes back in its last whole version. */
    private readonly isPresent: boolean,
  ) {
    this.#targetPaths = new TargetPaths(this.#database, target);
    this.#logs = new DatabaseLogs(target, report, overwrite);
    // It is thrown away at the end, so nothing is ever committed.
    this.#database.exec("BEGIN");
  }

  /** A directory must come before what it holds. `root` is the version of the target itself. */
  async restore(pages: Pages, root?: Entry): Promise<void> {
    this.#startedEmpty = root !== undefined && this.target.countRootNames() === 0;
    using _unlocked = this.#unlockRoot(root);
    await this.#runPhase(pages, (item) => this.#planListed(item));
    const planFirstName: Decide = (item) =>
      this.#hardLinks.isFirst(item.entry) ? this.#planItem(item) : this.#postponed.push(item);
    await this.#runPhase(this.#linked.pages(), planFirstName);
    await this.#runPhase(this.#postponed.pages(), (item) => this.#planItem(item));
    this.#logs.finish();
    // Writing in a directory moves its time, and its mode may lock out the work below it.
    for (const directory of this.#directories.lastToFirst()) {
      if (sliceIsOver()) await yieldOrAbort(this.source.signal);
      this.#finishDirectory(directory);
    }
    // A directory that holds anything else is the user's own, and keeps its mode and time.
    const isOurs = root && this.target.countRootNames() === this.#namesInRoot;
    if (isOurs) this.#finishDirectory({ path: "", entry: root });
  }

  /** Known only for a target that was not empty. */
  get hasRestoredDatabase(): boolean {
    return this.#logs.hasRestoredAny;
  }

  /** An earlier run may have made the target itself read-only. Any other mode is the user's. */
  #unlockRoot(root: Entry | undefined): Disposable | undefined {
    const stat = root && this.target.inspect("");
    if (!stat || (stat.mode! & MODE_BITS) !== root.mode) return undefined;
    if (!this.target.unlockDirectory("", stat)) return undefined;
    return { [Symbol.dispose]: () => this.target.setMode("", root.mode!) };
  }

  /** `decide` deals with an item that needs no content. All the others are in place at the end. */
  #runPhase(pages: Pages, decide: Decide): Promise<void> {
    return writeFiles(this.source, this.target, this.#jobs(pages, decide), {
      advance: (files, bytes) => this.report.progress.advance(files, bytes),
      ended: (job, result) => this.#jobEnded(job, result),
    });
  }

  async *#jobs(pages: Pages, decide: Decide): AsyncGenerator<WriteJob> {
    for await (const page of pages) {
      for (const item of page) {
        if (sliceIsOver()) await yieldOrAbort(this.source.signal);
        let job: WriteJob | void = undefined;
        try {
          job = await decide(item);
        } catch (error) {
          this.report.failed(item.entry, error);
        }
        if (job) yield job;
      }
    }
  }

  async #planListed(listed: RestoreItem): Promise<WriteJob | void> {
    const { entry } = listed;
    const { path, renamedBecause } = this.#targetPaths.claim(listed.path);
    if (renamedBecause) this.report.renamed(entry, path, renamedBecause);
    const log = this.#startedEmpty || databaseBeside(path) === undefined ? undefined : listed.log;
    const item = { path, entry, log };
    if (log) this.#logs.listed(path);
    if (log || isPostponed(item)) return this.#postponed.push(item);
    if (!isHardLink(entry)) return await this.#planItem(item);
    const isWanted = !this.#startedEmpty && this.#hardLinks.placeOf(entry) === undefined;
    const present = isWanted ? this.target.inspect(path) : undefined;
    if (present && await this.#matchesVersion(item, present)) this.#keepUnchanged(item);
    else this.#linked.push(item);
  }

  async #planItem(item: RestoreItem): Promise<WriteJob | void> {
    const { path, entry, log } = item;
    if (log === "if needed") {
      if (!this.#logs.isBesideRestored(path)) return;
      this.report.listed([entry]);
    }
    // Looking in vain costs a tenth of a restore of small files. Placing one still checks its name.
    const present = this.#startedEmpty ? undefined : this.target.inspect(path);
    if (entry.kind === "directory" && present?.isDirectory) {
      if (entry.mode !== undefined) this.target.unlockDirectory(path, present);
      return this.#addDirectory(item);
    }
    if (present && await this.#matchesVersion(item, present)) {
      return this.#relink(item, present) ? undefined : this.#keepUnchanged(item);
    }
    if (log && this.#logs.wouldHarm(path)) {
      return this.report.notRestored(entry, "kept", "the database beside it is not the backup's");
    }
    // What is there may be all that is left of the newer version, so the older never replaces it.
    if (this.isPresent && entry.lastWhole && !present) {
      return await this.#linkOrDownload({ path, entry: this.report.standInFor(entry) }, false);
    }
    if (present && !this.overwrite) {
      const kind = kindOf(present) === "special" ? "special file" : kindOf(present);
      const what = kind === entry.kind ? `different ${kind}` : kind;
      const harm = log && this.#logs.isBesideRestored(path)
        ? ", which SQLite would apply to the database"
        : "";
      return this.report.notRestored(entry, "kept", `a ${what} is in its place${harm}`);
    }
    const replace = present !== undefined;
    switch (entry.kind) {
      case "file":
        return await this.#linkOrDownload(item, replace);
      case "symlink":
        return this.#placed(item, this.target.makeSymlink(path, entry, replace));
      case "directory":
        this.target.makeDirectory(path, entry, replace);
        return this.#addDirectory(item);
      default:
        throw restoreError("this client does not know its kind; a newer one may");
    }
  }

  async #matchesVersion({ path, entry }: RestoreItem, present: Deno.FileInfo): Promise<boolean> {
    if (kindOf(present) !== entry.kind) return false;
    // Mending the attributes of a hard link would change a file that may lie outside the target.
    const isShared = (present.nlink ?? 1) > 1;
    if (this.overwrite && isShared && !this.target.hasMetadata(path, entry)) return false;
    if (entry.kind === "symlink") return this.target.pointsTo(path, entry.target!);
    if (present.size !== entry.size) return false;
    try {
      using file = this.target.open(path);
      return (await compareWithVersion(file, entry, this.source)).isComplete;
    } catch (error) {
      if (error instanceof LarderError || !this.overwrite) throw error;
      return false;
    }
  }

  #keepUnchanged({ path, entry }: RestoreItem): void {
    if (this.overwrite) this.report.warn(entry, this.target.applyMetadata(path, entry));
    if (isHardLink(entry) && (this.overwrite || this.target.hasMetadata(path, entry))) {
      this.#hardLinks.remember(entry, path);
    }
    this.#logs.placed(path, entry, false);
    this.report.unchanged(entry);
    this.#countIfInRoot(path);
  }

  /** Turns a copy into the hard link that it should be, if replacing is allowed. */
  #relink(item: RestoreItem, present: Deno.FileInfo): boolean {
    const other = this.overwrite ? this.#hardLinks.placeOf(item.entry) : undefined;
    if (other === undefined || this.target.inspect(other)?.ino === present.ino) return false;
    return this.#link(item, other, true) === undefined;
  }

  /** Gives a warning for the copy that is needed if the file system refuses. */
  #link(item: RestoreItem, other: string, replace: boolean): string | undefined {
    const refusal = this.target.makeHardLink(item.path, other, replace);
    if (refusal !== undefined) return copyWarning(refusal);
    this.report.notFetched(item.entry.size);
    this.#placed(item, []);
  }

  async #linkOrDownload(item: RestoreItem, replace: boolean): Promise<WriteJob | void> {
    const { path, entry } = item;
    const other = this.#hardLinks.placeOf(entry);
    const warning = other === undefined ? undefined : this.#link(item, other, replace);
    if (other !== undefined && warning === undefined) return;
    return { path, entry, from: await this.#resumableBytes(item), replace, warning };
  }

  async #resumableBytes({ path, entry }: RestoreItem): Promise<number> {
    if (this.#startedEmpty || entry.size < MIN_RESUMED_BYTES) return 0;
    using copy = this.target.openPartialCopy(path);
    if (!copy) return 0;
    const { matching } = await compareWithVersion(copy, entry, this.source);
    this.report.notFetched(matching);
    return matching;
  }

  #jobEnded(job: WriteJob, result: WriteResult): void {
    const { path, entry, warning } = job;
    if (result.outcome !== "written") {
      return this.report.notRestored(entry, result.outcome, result.reason, result.bytesDone);
    }
    try {
      // If the first name of a file failed, its other names were all on their way at once.
      const other = warning ? undefined : this.#hardLinks.placeOf(entry);
      const refusal = other && this.target.makeHardLink(path, other, true);
      this.#placed(job, [warning ?? copyWarning(refusal) ?? [], result.warnings].flat());
    } catch (error) {
      this.report.failed(entry, error, entry.size);
    }
  }

  #placed({ path, entry }: RestoreItem, warnings: string[]): void {
    this.#hardLinks.remember(entry, path);
    if (!this.#startedEmpty) this.#logs.placed(path, entry, true);
    this.report.restored(entry, warnings);
    this.#countIfInRoot(path);
  }

  #addDirectory(item: RestoreItem): void {
    this.#directories.push(item);
    this.#countIfInRoot(item.path);
  }

  #finishDirectory({ path, entry }: RestoreItem): void {
    try {
      this.report.warn(entry, this.target.applyMetadata(path, entry));
    } catch (error) {
      this.report.failed(entry, error);
    }
  }

  #countIfInRoot(path: string): void {
    if (!path.includes("/")) this.#namesInRoot++;
  }

  [Symbol.dispose](): void {
    this.#directories[Symbol.dispose]();
    this.#linked[Symbol.dispose]();
    this.#postponed[Symbol.dispose]();
    this.#database[Symbol.dispose]();
  }
}

function copyWarning(refusal: string | undefined): string | undefined {
  return refusal && `as a copy, because no hard link could be made: ${refusal}`;
}

/**
 * Symlinks wait until nothing is left to write that could go through one. A backed-up file with a
 * temporary name waits until no other file needs that name.
 */
function isPostponed({ path, entry }: RestoreItem): boolean {
  return entry.kind === "symlink" || (entry.kind === "file" && hasTempName(path));
}

function isHardLink({ kind, link }: Entry): boolean {
  return kind === "file" && typeof link === "string";
}

/** For each file with several names, one place in the target that holds it. Kept on disk. */
class HardLinks {
  constructor(private readonly database: Database) {
    database.exec("CREATE TABLE files (key TEXT PRIMARY KEY, path TEXT) WITHOUT ROWID");
  }

  /** Where this run has put or found the very same file. */
  placeOf(entry: Entry): string | undefined {
    if (!isHardLink(entry)) return undefined;
    return this.database.value("SELECT path FROM files WHERE key = ?", keyOf(entry));
  }

  /** True once for each file that has no place: that name is fetched, and the others wait. */
  isFirst(entry: Entry): boolean {
    return this.database.run("INSERT OR IGNORE INTO files VALUES (?, NULL)", keyOf(entry)) > 0;
  }

  remember(entry: Entry, path: string): void {
    if (!isHardLink(entry)) return;
    this.database.run("INSERT OR REPLACE INTO files VALUES (?, ?)", keyOf(entry), path);
  }
}

/** The id alone is not enough: inode numbers are reused, and names are read at different times. */
function keyOf(entry: Entry): string {
  const metadata = { ...entry, mtime: Date.parse(entry.mtime), unstable: false };
  return `${entry.size}:${fingerprint(metadata, entry.etag ?? undefined)}`;
}
