/** Every read of a folder that is being backed up. Paths are relative to it, with `/`. */
import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import { sep } from "node:path";
import { causeOf, systemCode } from "../../core/errors.ts";
import type { Metadata } from "../../core/metadata.ts";
import { hasRawBytes, nameFromBytes, nameToBytes } from "../../core/raw_names.ts";
import { readTypedFile } from "../../system/typed_file.ts";
import { haveSameStamp, type Stat } from "./stamps.ts";

const WINDOWS = Deno.build.os === "windows";
/** What was a file when it was scanned may be a symlink or a FIFO by the time it is opened. */
const OPEN_FLAGS = constants.O_RDONLY |
  (WINDOWS ? 0 : constants.O_NOFOLLOW | constants.O_NONBLOCK);
const PERMISSION_BITS = 0o7777;
const NO_LONGER_A_FILE = "it stopped being a file during the pass";

/** One path cannot be backed up. The message is the reason, and the pass goes on without it. */
export class Unreadable extends Error {}

export class Source {
  readonly #prefix: string;

  /** `root` is a real path: absolute, and free of symlinks. */
  constructor(readonly root: string) {
    this.#prefix = root.endsWith(sep) ? root : root + sep;
  }

  absolute(path: string): string {
    if (path === "") return this.root;
    const name = hasRawBytes(path)
      ? new TextDecoder("utf-8", { ignoreBOM: true }).decode(nameToBytes(path))
      : path;
    return this.#prefix + (WINDOWS ? name.replaceAll("/", sep) : name);
  }

  /** Nothing if the path is gone. Never follows a symlink. */
  stat(path: string): Stat | undefined {
    try {
      const info = Deno.lstatSync(this.absolute(path));
      const { isFile, isDirectory, isSymlink } = info;
      const kind = isFile ? "file" : isDirectory ? "directory" : isSymlink ? "symlink" : "special";
      return toStat(kind, info, info.mtime?.getTime(), info.ctime?.getTime());
    } catch (error) {
      if (!isGone(error)) throw unreadable(error);
      return undefined;
    }
  }

  /** The names in a directory, sorted. A name that is not UTF-8 comes with U+FFFD in it. */
  list(path: string): string[] {
    try {
      const entries = Deno.readDirSync(this.absolute(path));
      return Array.from(entries, ({ name }) => treeName(name)).sort();
    } catch (error) {
      throw unreadable(error);
    }
  }

  /** Whether a directory is gone or holds nothing. */
  isEmpty(path: string): boolean {
    return this.stat(path)?.kind !== "directory" || this.list(path).length === 0;
  }

  linkTarget(path: string): string {
    try {
      return treeName(Deno.readLinkSync(this.absolute(path)));
    } catch (error) {
      if (error instanceof Deno.errors.InvalidData) throw new Unreadable("its target is not UTF-8");
      throw unreadable(error);
    }
  }

  /** The text of a small file that steers the backup, such as a list of ignore rules. */
  text(path: string): string {
    if (this.stat(path)?.kind !== "file") throw new Unreadable("it is not a regular file");
    try {
      return readTypedFile(this.absolute(path), "the file");
    } catch (error) {
      throw new Unreadable(causeOf(error).replace(/^.*": |\.$/gs, ""));
    }
  }

  /** Nothing if the path is gone. */
  open(path: string): SourceFile | undefined {
    const before = this.stat(path);
    if (!before) return undefined;
    if (before.kind !== "file") throw new Unreadable(NO_LONGER_A_FILE);
    try {
      const descriptor = openSync(this.absolute(path), OPEN_FLAGS);
      return new SourceFile(descriptor, before, () => this.stat(path));
    } catch (error) {
      if (!isGone(error)) throw unreadable(error);
      return undefined;
    }
  }
}

export class SourceFile implements Disposable {
  constructor(
    private readonly descriptor: number,
    /** Taken just before the file was opened. */
    readonly before: Stat,
    private readonly statByName: () => Stat | undefined,
  ) {}

  stat(): Stat {
    // Asking by name costs a third as much, and will do if nothing at all has changed.
    const named = this.statByName();
    if (named && haveSameStamp(named, this.before)) return named;
    try {
      const info = fstatSync(this.descriptor);
      // Not the `mtime` date, which is a millisecond off before 1970.
      if (info.isFile()) return toStat("file", info, info.mtimeMs, info.ctimeMs);
    } catch (error) {
      throw unreadable(error);
    }
    throw new Unreadable(NO_LONGER_A_FILE);
  }

  /** Fills the buffer, unless the file ends first, and gives the part that was filled. */
  read(into: Uint8Array, position: number): Uint8Array {
    try {
      let filled = 0;
      while (filled < into.length) {
        const count = readSync(
          this.descriptor,
          into,
          filled,
          into.length - filled,
          position + filled,
        );
        if (count === 0) break;
        filled += count;
      }
      return into.subarray(0, filled);
    } catch (error) {
      throw unreadable(error);
    }
  }

  [Symbol.dispose](): void {
    closeSync(this.descriptor);
  }
}

/** What a version records of a path, apart from a symlink's target. */
export function metadataOf(kind: Metadata["kind"], { mtime, mode, uid, gid }: Stat): Metadata {
  return { kind, mtime, mode, uid, gid };
}

type Info = Pick<Deno.FileInfo, "size" | "dev" | "ino" | "mode" | "uid" | "gid">;

function toStat(kind: Stat["kind"], info: Info, modified = 0, changed = 0): Stat {
  // A time that `Date` cannot hold counts as 1970.
  const mtime = new Date(modified).getTime() || 0;
  return {
    kind,
    size: info.size,
    mtime,
    ctime: changed || mtime,
    device: info.dev,
    inode: info.ino ?? 0,
    mode: WINDOWS ? undefined : info.mode! & PERMISSION_BITS,
    uid: WINDOWS ? undefined : info.uid!,
    gid: WINDOWS ? undefined : info.gid!,
  };
}

function treeName(name: string): string {
  return hasRawBytes(name) ? nameFromBytes(new TextEncoder().encode(name)) : name;
}

function isGone(error: unknown): boolean {
  const code = systemCode(error);
  return code === "ENOENT" || code === "ENOTDIR";
}

/** Brings "EACCES: permission denied, open 'x'" and "Permission denied (os error 13)" to one form. */
function unreadable(error: unknown): Unreadable {
  const cause = causeOf(error).replace(/^E[A-Z0-9]+: ([^,]*).*$/s, "$1");
  return new Unreadable(cause.charAt(0).toLowerCase() + cause.slice(1), { cause: error });
}
