/** Decides what to do about each entry of a backup, given what the target already holds. */
import { LarderError } from "../../core/errors.ts";
import { BATCH_BYTES } from "../../core/limits.ts";
import type { Entry } from "../../core/protocol.ts";
import { sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { Spool } from "../../system/spool.ts";
import { type ChunkSource, type Download, downloadAll } from "../content/download.ts";
import { compareWithVersion } from "../content/local_copy.ts";
import { hasMetadata, MODE_BITS } from "../fs/apply_metadata.ts";
import { hasTempName } from "../fs/local_names.ts";
import { HardLinks, isHardLink } from "./hard_links.ts";
import type { RestoreReport } from "./report.ts";
import { kindOf, type PartFile, restoreError, type Target } from "./target.ts";
import { TargetPaths } from "./target_paths.ts";

/** A smaller file is fetched again in one request, so no partial copy is kept or looked for. */
const MIN_RESUMED_BYTES = BATCH_BYTES;

/** An entry and its path below the target: as listed at first, and then its place there. */
export interface RestoreItem {
  path: string;
  entry: Entry;
}

export interface RestorerOptions {
  source: ChunkSource;
  target: Target;
  report: RestoreReport;
  overwrite: boolean;
  signal: AbortSignal;
}

type Decide = (item: RestoreItem) => Promise<Download | void> | void;
type Pages = AsyncIterable<RestoreItem[]> | Iterable<RestoreItem[]>;

export class Restorer implements Disposable {
  readonly #directories = new Spool<RestoreItem>();
  /** Hard links wait until every name that is already right has been seen. */
  readonly #linked = new Spool<RestoreItem>();
  readonly #postponed = new Spool<RestoreItem>();
  readonly #hardLinks = new HardLinks();
  readonly #targetPaths: TargetPaths;
  readonly #source: ChunkSource;
  readonly #target: Target;
  readonly #report: RestoreReport;
  readonly #overwrite: boolean;
  readonly #signal: AbortSignal;
  /** The file being written. There is one at a time. */
  #writing?: { part: PartFile; entry: Entry };
  #namesInRoot = 0;
  #startedEmpty = false;

  constructor(options: RestorerOptions) {
    this.#source = options.source;
    this.#target = options.target;
    this.#targetPaths = new TargetPaths(options.target);
    this.#report = options.report;
    this.#overwrite = options.overwrite;
    this.#signal = options.signal;
  }

  /** A directory must come before what it holds. `root` is the version of the target itself. */
  async restore(pages: Pages, root?: Entry): Promise<void> {
    this.#startedEmpty = root !== undefined && this.#target.countRootNames() === 0;
    using _unlocked = this.#unlockRoot(root);
    await this.#round(pages, (item) => this.#admit(item));
    await this.#round(
      this.#linked.pages(),
      (item) =>
        this.#hardLinks.isFirst(item.entry) ? this.#consider(item) : this.#postponed.push(item),
    );
    await this.#round(this.#postponed.pages(), (item) => this.#consider(item));
    // Writing in a directory moves its time, and its mode may lock out the work below it.
    for (const directory of this.#directories.lastToFirst()) {
      if (sliceIsOver()) await yieldIfDue();
      this.#signal.throwIfAborted();
      this.#finishDirectory(directory);
    }
    // A directory that holds anything else is the user's own, and keeps its mode and time.
    if (root && this.#holdsOnlyTheBackup()) this.#finishDirectory({ path: "", entry: root });
  }

  /** An earlier run may have made the target itself read-only. Any other mode is the user's. */
  #unlockRoot(root: Entry | undefined): Disposable | undefined {
    const stat = root && this.#target.inspect("");
    if (!stat || (stat.mode! & MODE_BITS) !== root.mode) return undefined;
    if (!this.#target.unlockDirectory("", stat)) return undefined;
    return { [Symbol.dispose]: () => this.#target.setMode("", root.mode!) };
  }

  /** `decide` deals with an item that needs no content. All the others are in place at the end. */
  #round(pages: Pages, decide: Decide): Promise<void> {
    return downloadAll(this.#source, this.#downloads(pages, decide), this.#signal);
  }

  async *#downloads(pages: Pages, decide: Decide): AsyncGenerator<Download> {
    for await (const page of pages) {
      for (const item of page) {
        if (sliceIsOver()) await yieldIfDue();
        this.#signal.throwIfAborted();
        let download: Download | void = undefined;
        try {
          download = await decide(item);
        } catch (error) {
          this.#report.failed(item.entry, error);
        }
        if (download) yield download;
      }
    }
  }

  async #admit(listed: RestoreItem): Promise<Download | void> {
    const { entry } = listed;
    const { path, renamedBecause } = this.#targetPaths.claim(listed.path);
    if (renamedBecause) this.#report.renamed(entry, path, renamedBecause);
    const item = { path, entry };
    if (isPostponed(item)) return this.#postponed.push(item);
    if (!isHardLink(entry)) return await this.#consider(item);
    const isWanted = !this.#startedEmpty && this.#hardLinks.placeOf(entry) === undefined;
    const present = isWanted ? this.#target.inspect(path) : undefined;
    if (present && await this.#isRight(item, present)) this.#leave(item, present);
    else this.#linked.push(item);
  }

  async #consider(item: RestoreItem): Promise<Download | void> {
    const { path, entry } = item;
    // Looking in vain costs a tenth of a restore of small files. Placing one still checks its name.
    const present = this.#startedEmpty ? undefined : this.#target.inspect(path);
    if (entry.kind === "directory" && present?.isDirectory) {
      if (entry.mode !== undefined) this.#target.unlockDirectory(path, present);
      return this.#addDirectory(item);
    }
    if (present && await this.#isRight(item, present)) {
      return this.#relink(item, present) ? undefined : this.#leave(item, present);
    }
    if (present && !this.#overwrite) {
      const kind = kindOf(present);
      return this.#report.kept(entry, `a ${kind === entry.kind ? "different " : ""}${kind}`);
    }
    const replace = present !== undefined;
    switch (entry.kind) {
      case "file":
        return await this.#linkOrDownload(item, replace);
      case "symlink":
        return this.#placed(item, this.#target.makeSymlink(path, entry.target!, entry, replace));
      case "directory":
        this.#target.makeDirectory(path, entry, replace);
        return this.#addDirectory(item);
      default:
        throw restoreError("this client does not know its kind; a newer one may");
    }
  }

  async #isRight({ path, entry }: RestoreItem, present: Deno.FileInfo): Promise<boolean> {
    if (kindOf(present) !== entry.kind) return false;
    // Mending the attributes of a hard link would change a file that may lie outside the target.
    const isShared = (present.nlink ?? 1) > 1;
    if (this.#overwrite && isShared && !hasMetadata(present, entry, this.#target.os)) {
      return false;
    }
    if (entry.kind === "symlink") return this.#target.pointsTo(path, entry.target!);
    if (present.size !== entry.size) return false;
    try {
      using file = this.#target.open(path);
      return (await compareWithVersion(file, entry, this.#source, this.#signal)).isComplete;
    } catch (error) {
      if (error instanceof LarderError || !this.#overwrite) throw error;
      return false;
    }
  }

  #leave({ path, entry }: RestoreItem, present: Deno.FileInfo): void {
    const isExact = hasMetadata(present, entry, this.#target.os);
    if (this.#overwrite && !isExact) {
      this.#report.warning(entry, this.#target.applyMetadata(path, entry));
    }
    if (this.#overwrite || isExact) this.#hardLinks.remember(entry, path);
    this.#report.unchanged(entry);
    this.#count(path);
  }

  /** Turns a copy into the hard link that it should be, if replacing is allowed. */
  #relink(item: RestoreItem, present: Deno.FileInfo): boolean {
    const other = this.#overwrite ? this.#hardLinks.placeOf(item.entry) : undefined;
    if (other === undefined || this.#target.inspect(other)?.ino === present.ino) return false;
    return this.#link(item, other, true) === undefined;
  }

  /** Gives a warning for the copy that is needed if the file system refuses. */
  #link(item: RestoreItem, other: string, replace: boolean): string | undefined {
    const refusal = this.#target.makeHardLink(item.path, other, replace);
    if (refusal !== undefined) return copyWarning(refusal);
    this.#report.notFetched(item.entry.size);
    this.#placed(item, undefined);
  }

  async #linkOrDownload(item: RestoreItem, replace: boolean): Promise<Download | void> {
    const other = this.#hardLinks.placeOf(item.entry);
    const warning = other === undefined ? undefined : this.#link(item, other, replace);
    if (other !== undefined && warning === undefined) return;
    return this.#download(item, await this.#resumableBytes(item), replace, warning);
  }

  async #resumableBytes({ path, entry }: RestoreItem): Promise<number> {
    if (this.#startedEmpty || entry.size < MIN_RESUMED_BYTES) return 0;
    using part = this.#target.openPart(path);
    if (!part) return 0;
    const { matching } = await compareWithVersion(part, entry, this.#source, this.#signal);
    this.#report.notFetched(matching);
    return matching;
  }

  #download(item: RestoreItem, from: number, replace: boolean, asCopy?: string): Download {
    const { path, entry } = item;
    let done = from;
    // Opened only when its bytes arrive: thousands of files may be on their way.
    const part = (): PartFile =>
      (this.#writing ??= { entry, part: this.#target.beginFile(path, entry, from, replace) }).part;
    return {
      entry,
      from,
      write: (bytes) => {
        done += bytes.length;
        this.#report.written(bytes.length);
        return part().write(bytes);
      },
      finish: () => {
        // If the first name of a file failed, its other names were all on their way at once.
        const other = asCopy ? undefined : this.#hardLinks.placeOf(entry);
        const warning = part().place();
        this.#writing = undefined;
        const refusal = other && this.#target.makeHardLink(path, other, true);
        this.#placed(item, asCopy ?? copyWarning(refusal) ?? warning);
      },
      fail: (error) => {
        this.#writing?.part.discard();
        this.#writing = undefined;
        this.#report.failed(entry, error, done);
      },
    };
  }

  #placed({ path, entry }: RestoreItem, warning: string | undefined): void {
    this.#hardLinks.remember(entry, path);
    this.#report.restored(entry, warning);
    this.#count(path);
  }

  #addDirectory(item: RestoreItem): void {
    this.#directories.push(item);
    this.#count(item.path);
  }

  #finishDirectory({ path, entry }: RestoreItem): void {
    try {
      this.#report.warning(entry, this.#target.applyMetadata(path, entry));
    } catch (error) {
      this.#report.failed(entry, error);
    }
  }

  #count(path: string): void {
    if (!path.includes("/")) this.#namesInRoot++;
  }

  #holdsOnlyTheBackup(): boolean {
    return this.#target.countRootNames() === this.#namesInRoot;
  }

  [Symbol.dispose](): void {
    if (this.#writing && this.#writing.entry.size >= MIN_RESUMED_BYTES) this.#writing.part.close();
    else this.#writing?.part.discard();
    this.#directories[Symbol.dispose]();
    this.#linked[Symbol.dispose]();
    this.#postponed[Symbol.dispose]();
    this.#hardLinks[Symbol.dispose]();
    this.#targetPaths[Symbol.dispose]();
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
