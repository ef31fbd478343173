/**
 * Every read of a folder that is being backed up. Paths are relative to it, with `/`.
 *
 * This folder is the client's view of local disks. `Source` reads and `FileSystem` writes, and both
 * hold a name that is not UTF-8 in the escaped form of `core/raw_names.ts`. They call the runtime,
 * and libc where the runtime cannot name a path or is slow. What differs between systems is decided
 * in `platform.ts`. Metadata is read in `metadata.ts` and set in `put_back.ts`, and a file is only ever written
 * as a `TempFile` and then renamed.
 */
import { causeOf, systemCode } from "../../core/errors.ts";
import type { Kind } from "../../core/metadata.ts";
import { joinPath, nameOf, parentOf } from "../../core/paths.ts";
import { Mappings } from "./mappings.ts";
import { type LocalMetadata, readMetadata } from "./metadata.ts";
import { type OpenFile, openWithRuntime, quickOpen } from "./open_file.ts";
import { foldsNames, isBusy, nativePath, type Platform } from "./platform.ts";
import { escaped, listDirectory, type Listing, lstat } from "./raw_paths.ts";
import { quickStat, type Stat, statFromInfo } from "./stat.ts";

const NO_LONGER_A_FILE = "it stopped being a file during the pass";
const NEEDS_PRIVACY_GRANT = "macOS does not permit it; give this program, or its terminal, " +
  "Full Disk Access under System Settings > Privacy & Security";

/** One path cannot be backed up. The message is the reason, and the pass goes on without it. */
export class Unreadable extends Error {}

/** Another program holds the path, so a later try may succeed. */
export class Busy extends Unreadable {}

/** A file as it was at one moment. */
export interface StandIn {
  stat: Stat;
  metadata: LocalMetadata;
  read: OpenFile["read"];
}

export class Source {
  /** These paths are answered from here, and not from the folder. Nothing stands for "absent". */
  readonly standIns = new Map<string, StandIn | undefined>();
  readonly #mappings = new Mappings();
  #root = "";
  #escapedRoot = "";

  constructor(root: string, private readonly platform: Platform = Deno.build.os) {
    this.root = root;
  }

  /** A real path: absolute, and free of symlinks. */
  get root(): string {
    return this.#root;
  }

  set root(root: string) {
    [this.#root, this.#escapedRoot] = [root, escaped(root)];
  }

  /** In the form that `raw_paths.ts` takes. */
  absolute(path: string): string {
    return nativePath(this.#escapedRoot, path, this.platform);
  }

  /** Whether the path is the one that the runtime calls `real`. */
  isAt(path: string, real: string): boolean {
    return this.absolute(path) === nativePath(escaped(real), "", this.platform);
  }

  /** Nothing if the path is gone. Never follows a symlink. */
  stat(path: string): Stat | undefined {
    if (this.#hasStandIn(path)) return this.standIns.get(path)?.stat;
    const absolute = this.absolute(path);
    const quick = quickStat(absolute);
    if (quick) return quick;
    try {
      return statFromInfo(lstat(absolute), this.platform);
    } catch (error) {
      if (!isGone(error)) throw unreadable(error);
      return undefined;
    }
  }

  /** For when any failure means no more than "not there". */
  statIfReadable(path: string): Stat | undefined {
    try {
      return this.stat(path);
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      return undefined;
    }
  }

  #hasStandIn(path: string): boolean {
    return this.standIns.size > 0 && this.standIns.has(path);
  }

  /** All of a directory, or an error. */
  async list(directory: string): Promise<Listing> {
    const listing = await listDirectory(this.absolute(directory)).catch((error) => {
      throw unreadable(error);
    });
    for (const [path, standIn] of this.standIns) {
      if (parentOf(path) !== directory) continue;
      if (standIn) listing.set(nameOf(path), false);
      else listing.delete(nameOf(path));
    }
    return listing;
  }

  /** Whether one of the names leads to an entry that is spelled otherwise, as after `mv a A`. */
  async hasOtherSpelling(directory: string, names: Iterable<string>): Promise<boolean> {
    if (!foldsNames(this.platform)) return false;
    const listed = await this.list(directory);
    return [...names].some((name) => !listed.has(name) && this.stat(joinPath(directory, name)));
  }

  /** Whether a directory is gone or holds nothing. */
  async isEmpty(path: string): Promise<boolean> {
    return this.stat(path)?.kind !== "directory" || (await this.list(path)).size === 0;
  }

  metadata(kind: Kind, path: string, stat: Stat, linkScope?: string): LocalMetadata {
    if (this.#hasStandIn(path)) return { ...this.standIns.get(path)!.metadata };
    return orUnreadable(() => readMetadata(kind, this.absolute(path), stat, linkScope));
  }

  /** The first bytes of a file that controls the backup, such as a list of ignore rules. */
  head(path: string, most: number): Uint8Array {
    using file = this.stat(path)?.kind === "file" ? this.open(path) : undefined;
    if (!file) throw new Unreadable("it is not a regular file");
    return file.read(new Uint8Array(Math.min(file.before.size, most)), 0);
  }

  /** Nothing if the path is gone, as it also is once a symlink stands for a directory above it. */
  open(path: string): SourceFile | undefined {
    // Merely opening a FIFO or a device has effects.
    const before = this.stat(path);
    if (!before) return undefined;
    if (before.kind !== "file") throw new Unreadable(NO_LONGER_A_FILE);
    if (this.#hasStandIn(path)) {
      const { read } = this.standIns.get(path)!;
      return new SourceFile({ before, read, stat: () => before, close() {} }, () => "never");
    }
    const absolute = this.absolute(path);
    const opened = (file: OpenFile): SourceFile =>
      new SourceFile(file, () => {
        const { before, descriptor } = file;
        const isTrusted = descriptor === undefined ||
          this.#mappings.prepare(absolute, descriptor, before);
        return isTrusted ? "trusted" : "doubted";
      });
    const quick = quickOpen(absolute);
    if (quick) return opened(quick);
    for (let above = parentOf(path); above !== ""; above = parentOf(above)) {
      if (this.stat(above)?.kind !== "directory") return undefined;
    }
    try {
      return opened(openWithRuntime(absolute, before, () => this.stat(path), this.platform));
    } catch (error) {
      if (!isGone(error)) throw unreadable(error);
      return undefined;
    }
  }
}

/** "doubted": the file could change and keep its stamp. "never": it is a copy, with no stamp of its own. */
export type StampTrust = "trusted" | "doubted" | "never";

/** An open file whose every failure is `Unreadable`. */
export class SourceFile implements Disposable {
  /** `prepare` is for before its content is read, so that its stamp tells of each later change. */
  constructor(private readonly file: OpenFile, readonly prepare: () => StampTrust) {}

  get before(): Stat {
    return this.file.before;
  }

  stat(): Stat {
    const stat = orUnreadable(() => this.file.stat());
    if (stat) return stat;
    throw new Unreadable(NO_LONGER_A_FILE);
  }

  /** Fills the buffer, unless the file ends first, and gives what was filled. */
  read(into: Uint8Array<ArrayBuffer>, position: number): Uint8Array {
    try {
      for (let filled = 0; filled < into.length;) {
        const rest = filled === 0 ? into : into.subarray(filled);
        const count = this.file.read(rest, position + filled);
        if (count === 0) return into.subarray(0, filled);
        filled += count;
      }
      return into;
    } catch (error) {
      throw unreadable(error);
    }
  }

  [Symbol.dispose](): void {
    this.file.close();
  }
}

function orUnreadable<Result>(call: () => Result): Result {
  try {
    return call();
  } catch (error) {
    throw error instanceof Unreadable ? error : unreadable(error);
  }
}

/** Brings "EACCES: permission denied, open 'x'" and "Permission denied (os error 13)" to one form. */
function unreadable(error: unknown): Unreadable {
  if (isBusy(error, Deno.build.os)) {
    return new Busy("it is locked or in use by another program", { cause: error });
  }
  // A file's own mode gives EACCES. This is the system's privacy protection.
  if (Deno.build.os === "darwin" && systemCode(error) === "EPERM") {
    return new Unreadable(NEEDS_PRIVACY_GRANT, { cause: error });
  }
  const cause = causeOf(error).replace(/^E[A-Z0-9]+: ([^,]*).*$/s, "$1");
  return new Unreadable(cause.charAt(0).toLowerCase() + cause.slice(1), { cause: error });
}

function isGone(error: unknown): boolean {
  const code = systemCode(error);
  return code === "ENOENT" || code === "ENOTDIR";
}
