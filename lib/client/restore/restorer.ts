/** Decides what to do about each entry of a backup, given what the target already holds. */
import { LarderError } from "../../core/errors.ts";
import { BATCH_BYTES } from "../../core/limits.ts";
import type { Entry } from "../../core/protocol.ts";
import { breathe, isOutOfBreath } from "../../core/turns.ts";
import { type ChunkSource, type Download, downloadAll } from "../transfer/download.ts";
import { compareWithVersion } from "../transfer/local_copy.ts";
import { hasAttributes } from "./attributes.ts";
import { hasPartName } from "./local_names.ts";
import { Spool } from "./spool.ts";
import type { Tally } from "./tally.ts";
import { kindOf, obstacle, type PartFile, type Target } from "./target.ts";

/** A smaller file is fetched again in one request, so no partial copy is kept or looked for. */
const MIN_RESUMED_BYTES = BATCH_BYTES;

/** An entry and its path in the target. */
export interface Item {
  path: string;
  entry: Entry;
}

export interface RestorerOptions {
  source: ChunkSource;
  target: Target;
  tally: Tally;
  overwrite: boolean;
  signal: AbortSignal;
}

type Pages = AsyncIterable<Item[]> | Iterable<Item[]>;

export class Restorer implements Disposable {
  readonly #directories = new Spool<Item>();
  readonly #postponed = new Spool<Item>();
  readonly #source: ChunkSource;
  readonly #target: Target;
  readonly #tally: Tally;
  readonly #overwrite: boolean;
  readonly #signal: AbortSignal;
  /** The file being written. There is one at a time. */
  #writing?: { part: PartFile; entry: Entry };
  #namesInRoot = 0;
  #startedEmpty = false;

  constructor(options: RestorerOptions) {
    this.#source = options.source;
    this.#target = options.target;
    this.#tally = options.tally;
    this.#overwrite = options.overwrite;
    this.#signal = options.signal;
  }

  /** A directory must come before what it holds. `root` is the version of the target itself. */
  async restore(pages: Pages, root?: Entry): Promise<void> {
    this.#startedEmpty = root !== undefined && this.#target.countRootNames() === 0;
    await downloadAll(this.#source, this.#downloads(pages, isPostponed), this.#signal);
    await downloadAll(this.#source, this.#downloads(this.#postponed.pages()), this.#signal);
    // Writing in a directory moves its time, and its mode may lock out the work below it.
    for (const directory of this.#directories.lastToFirst()) {
      if (isOutOfBreath()) await breathe();
      this.#signal.throwIfAborted();
      this.#finishDirectory(directory);
    }
    // A directory that holds anything else is the user's own, and keeps its mode and time.
    if (root && this.#holdsOnlyTheBackup()) this.#finishDirectory({ path: "", entry: root });
  }

  /** Deals with every item that needs no content, and gives the others. */
  async *#downloads(pages: Pages, postpone?: (item: Item) => boolean): AsyncGenerator<Download> {
    for await (const page of pages) {
      for (const item of page) {
        if (isOutOfBreath()) await breathe();
        this.#signal.throwIfAborted();
        if (postpone?.(item)) this.#postponed.push(item);
        else {
          const download = await this.#consider(item)
            .catch((error) => this.#tally.failed(item.entry, error));
          if (download) yield download;
        }
      }
    }
  }

  async #consider(item: Item): Promise<Download | void> {
    const { path, entry } = item;
    // Looking in vain costs a tenth of a restore of small files. Placing one still checks its name.
    const present = this.#startedEmpty ? undefined : this.#target.inspect(path);
    if (entry.kind === "directory" && present?.isDirectory) {
      if (entry.mode !== undefined) this.#target.unlockDirectory(path, present);
      return this.#addDirectory(item);
    }
    if (present && await this.#isRight(item, present)) return this.#leave(item, present);
    if (present && !this.#overwrite) {
      const kind = kindOf(present);
      return this.#tally.kept(entry, `a ${kind === entry.kind ? "different " : ""}${kind}`);
    }
    const replace = present !== undefined;
    switch (entry.kind) {
      case "file":
        return this.#download(item, await this.#resumableBytes(item), replace);
      case "symlink":
        return this.#placed(item, this.#target.makeSymlink(path, entry.target!, entry, replace));
      case "directory":
        this.#target.makeDirectory(path, entry, replace);
        return this.#addDirectory(item);
      default:
        throw obstacle("this client does not know its kind; a newer one may");
    }
  }

  async #isRight({ path, entry }: Item, present: Deno.FileInfo): Promise<boolean> {
    if (kindOf(present) !== entry.kind) return false;
    // Mending the attributes of a hard link would change a file that may lie outside the target.
    if (this.#overwrite && (present.nlink ?? 1) > 1 && !hasAttributes(present, entry)) return false;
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

  #leave({ path, entry }: Item, present: Deno.FileInfo): void {
    if (this.#overwrite && !hasAttributes(present, entry)) {
      this.#tally.remark(entry, this.#target.setAttributes(path, entry));
    }
    this.#tally.unchanged(entry);
    this.#count(path);
  }

  async #resumableBytes({ path, entry }: Item): Promise<number> {
    if (this.#startedEmpty || entry.size < MIN_RESUMED_BYTES) return 0;
    using part = this.#target.openPart(path);
    if (!part) return 0;
    const { matching } = await compareWithVersion(part, entry, this.#source, this.#signal);
    this.#tally.spared(matching);
    return matching;
  }

  #download(item: Item, from: number, replace: boolean): Download {
    const { path, entry } = item;
    let done = from;
    // Opened only when its bytes arrive: thousands of files may be on their way.
    const part = (): PartFile =>
      (this.#writing ??= { entry, part: this.#target.beginFile(path, entry, from, replace) }).part;
    return {
      entry,
      from,
      write: (bytes) => {
        part().write(bytes);
        done += bytes.length;
        this.#tally.written(bytes.length);
      },
      finish: () => {
        this.#placed(item, part().place());
        this.#writing = undefined;
      },
      fail: (error) => {
        this.#writing?.part.discard();
        this.#writing = undefined;
        this.#tally.failed(entry, error, done);
      },
    };
  }

  #placed({ path, entry }: Item, remark: string | undefined): void {
    this.#tally.restored(entry, remark);
    this.#count(path);
  }

  #addDirectory(item: Item): void {
    this.#directories.push(item);
    this.#count(item.path);
  }

  #finishDirectory({ path, entry }: Item): void {
    try {
      this.#tally.remark(entry, this.#target.setAttributes(path, entry));
    } catch (error) {
      this.#tally.failed(entry, error);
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
    this.#postponed[Symbol.dispose]();
  }
}

/**
 * Symlinks wait until nothing is left to write that could go through one. A backed-up file with a
 * temporary name waits until no other file needs that name.
 */
function isPostponed({ path, entry }: Item): boolean {
  return entry.kind === "symlink" || (entry.kind === "file" && hasPartName(path));
}
