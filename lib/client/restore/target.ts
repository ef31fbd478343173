/** Every change that a restore makes on disk, and the checks that keep it inside its directory. */
import { dirname } from "node:path";
import { causeOf, LarderError, systemCode } from "../../core/errors.ts";
import { isWithin, joinPath, nameOf, parentOf } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { syncFile } from "../../system/fsync.ts";
import {
  applyMetadata,
  type Attributes,
  hasMetadata,
  IS_ROOT,
  SET_ID_BITS,
} from "../fs/apply_metadata.ts";
import type { FileSystem } from "../fs/file_system.ts";
import { localPathProblem, type Platform, tempNameFor } from "../fs/local_names.ts";
import { isSameLink, renamePause } from "../fs/platform_rules.ts";
import { escaped } from "../fs/raw_paths.ts";
import { append } from "../fs/sparse_file.ts";
import { createSymlink } from "../fs/symlinks.ts";

/** What is being restored is closed to other users until it has its own mode. */
const PRIVATE_DIRECTORY = 0o700;
const PRIVATE_FILE = 0o600;

/** A file on its way to its name. */
export interface PartFile {
  /** A promise must be awaited before anything else is done with the file or the bytes. */
  write(bytes: Uint8Array): void | Promise<void>;
  /** Gives a warning if the file is in place without some attribute. */
  place(): string | undefined;
  /** Keeps what was written, for a later run. */
  close(): void;
  discard(): void;
}

/** A reason why one path cannot be restored. */
export function restoreError(reason: string): LarderError {
  return new LarderError("local-file", reason, "Mend the cause and run the command again.");
}

/** Paths are relative, with `/`. None is used before each directory above it is seen to be real. */
export class Target {
  readonly os: Platform;
  readonly #fs: FileSystem;
  readonly #root: string;
  /** A directory known to be reached through no symlink. */
  #verified = "";
  #firstFile?: { directory: string; stat: Deno.FileInfo };

  /** Makes the directory if need be. It may itself be a symlink: the user named it. */
  constructor(fs: FileSystem, directory: string, attributes?: Attributes) {
    this.#fs = fs;
    this.os = fs.os;
    try {
      if (!this.#lstat(escaped(directory))) {
        Deno.mkdirSync(dirname(directory), { recursive: true });
        Deno.mkdirSync(directory, { mode: newDirectoryMode(attributes) });
      }
      const root = Deno.realPathSync(directory);
      if (!Deno.statSync(root).isDirectory) throw new Error("it is not a directory");
      this.#root = escaped(root);
    } catch (error) {
      throw new LarderError(
        "local-file",
        `Cannot restore into ${quoted(directory)}: ${causeOf(error)}.`,
        "Give a directory that you may write to, or a new name in one.",
      );
    }
  }

  inspect(path: string): Deno.FileInfo | undefined {
    return this.#lstat(this.#locate(path));
  }

  /** For a path that `inspect` has shown to be a file. */
  open(path: string, options?: Deno.OpenOptions): Deno.FsFile {
    using usable = this.#fs.usablePath(this.#locate(path));
    return Deno.openSync(usable.path, options);
  }

  /** For a path that `inspect` has shown to be a symlink. */
  pointsTo(path: string, to: string): boolean {
    const place = this.#locate(path);
    return isSameLink(place, this.#fs.readLink(place), to, this.os);
  }

  countRootNames(): number {
    using root = this.#fs.usablePath(this.#root);
    return Iterator.from(Deno.readDirSync(root.path)).reduce((count) => count + 1, 0);
  }

  /**
   * Which of the other names the file system takes for this one, if any. It is tried in a new
   * directory, which compares names as its parent does, and where no file is at stake.
   */
  findNameCollision(directory: string, name: string, others: string[]): string | undefined {
    const trial = this.#locate(joinPath(directory, tempNameFor(`${name}/`)));
    // One that a killed run left is used again.
    if (!this.#lstat(trial)?.isDirectory) this.#fs.makeDirectory(trial, PRIVATE_DIRECTORY);
    try {
      this.#createExclusive(`${trial}/${name}`, (place) => this.#fs.makeDirectory(place));
      return others.find((other) => this.#lstat(`${trial}/${other}`));
    } finally {
      this.#removeQuietly(`${trial}/${name}`);
      this.#removeQuietly(trial);
      this.#verified = "";
    }
  }

  makeDirectory(path: string, attributes: Attributes, replace: boolean): void {
    const place = this.#locate(path);
    if (replace) this.#fs.remove(place);
    this.#fs.makeDirectory(place, newDirectoryMode(attributes));
  }

  /** Lets the restore write in a read-only directory. Says whether its mode had to change. */
  unlockDirectory(path: string, stat: Deno.FileInfo): boolean {
    if (this.os === "windows" || stat.uid !== Deno.uid() || (stat.mode! & 0o700) === 0o700) {
      return false;
    }
    this.setMode(path, stat.mode! | 0o700);
    return true;
  }

  /** For a path that `inspect` has shown to be a directory. */
  setMode(path: string, mode: number): void {
    using usable = this.#fs.usablePath(this.#locate(path));
    Deno.chmodSync(usable.path, mode);
  }

  /** Gives a warning if some attribute was refused. */
  applyMetadata(path: string, attributes: Attributes): string | undefined {
    const stat = this.inspect(path);
    if (!stat || kindOf(stat) !== attributes.kind) throw restoreError("it was replaced meanwhile");
    if (hasMetadata(stat, attributes, this.os)) return undefined;
    return this.#applyMetadata(this.#locate(path), attributes);
  }

  /** Gives a warning if it is not exactly as asked. */
  makeSymlink(path: string, to: string, wanted: Attributes, replace: boolean): string | undefined {
    const part = this.#locate(tempPathOf(path));
    const standIn = this.#createExclusive(part, () => createSymlink(this.#fs, to, part));
    const warning = this.#applyMetadata(part, wanted);
    this.#rename(part, path, replace);
    return standIn ?? warning;
  }

  /** Gives a file of the target one more name. Gives the cause if the file system will not. */
  makeHardLink(path: string, existing: string, replace: boolean): string | undefined {
    if (!this.inspect(existing)?.isFile) return "its other name was replaced meanwhile";
    const [from, part] = [this.#locate(existing), this.#locate(tempPathOf(path))];
    try {
      this.#createExclusive(part, () => this.#fs.makeHardLink(from, part));
    } catch (error) {
      return causeOf(error);
    }
    this.#rename(part, path, replace);
    // Renaming one name of a file onto another does nothing, and leaves both.
    if (replace) this.#removeQuietly(part);
  }

  /** What an earlier run left of a file, unless writing to it could change any other file. */
  openPart(path: string): Deno.FsFile | undefined {
    const stat = this.inspect(tempPathOf(path));
    const isOurs = stat?.isFile && (stat.nlink ?? 1) === 1 &&
      (this.os === "windows" || stat.uid === Deno.uid());
    return isOurs ? this.open(tempPathOf(path)) : undefined;
  }

  /** Starts a file under its temporary name, or goes on after `from` bytes of `openPart`'s. */
  beginFile(path: string, attributes: Attributes, from: number, replace: boolean): PartFile {
    const partPath = tempPathOf(path);
    const part = this.#locate(partPath);
    let file: Deno.FsFile | undefined = from > 0
      ? this.#reopen(partPath, from)
      : this.#createExclusive(part, () => this.#createFile(partPath, attributes));
    let length = from;
    const close = (): void => {
      file?.close();
      file = undefined;
    };
    return {
      write: (bytes) => {
        const start = length;
        length += bytes.length;
        return append(file!, start, bytes);
      },
      place: () => {
        // A power cut must not cost both the old file and the new one.
        if (replace) syncFile(file!, part);
        const hasOwner = from === 0 && this.#hasOwnerAlready(file!, parentOf(path), attributes);
        close();
        const { kind, mtime, mode } = attributes;
        const warning = this.#applyMetadata(part, hasOwner ? { kind, mtime, mode } : attributes);
        this.#rename(part, path, replace);
        return warning;
      },
      close,
      discard: () => {
        close();
        this.#removeQuietly(part);
      },
    };
  }

  #createFile(path: string, attributes: Attributes): Deno.FsFile {
    using directory = this.#fs.usablePath(this.#onDisk(parentOf(path)));
    const mode = attributes.mode === undefined ? undefined : PRIVATE_FILE;
    const place = `${directory.path}${Deno.build.os === "windows" ? "\\" : "/"}${nameOf(path)}`;
    return Deno.openSync(place, { write: true, createNew: true, mode });
  }

  /** New files of one directory all get the same owner, so the first tells for the rest. */
  #hasOwnerAlready(file: Deno.FsFile, directory: string, wanted: Attributes): boolean {
    // A set-id file is too dangerous to take on trust.
    if (!IS_ROOT || (wanted.mode ?? 0) & SET_ID_BITS) return false;
    if (this.#firstFile?.directory !== directory) {
      this.#firstFile = { directory, stat: file.statSync() };
    }
    return this.#firstFile.stat.uid === wanted.uid && this.#firstFile.stat.gid === wanted.gid;
  }

  #reopen(path: string, length: number): Deno.FsFile {
    const stat = this.inspect(path);
    if (!stat?.isFile || stat.size < length) {
      throw restoreError("its partial copy changed meanwhile");
    }
    const file = this.open(path, { write: true });
    try {
      file.truncateSync(length);
      file.seekSync(length, Deno.SeekMode.Start);
      return file;
    } catch (error) {
      file.close();
      throw error;
    }
  }

  #applyMetadata(place: string, attributes: Attributes): string | undefined {
    using usable = this.#fs.usablePath(place);
    return applyMetadata(usable, attributes, this.os);
  }

  /** The part is gone afterwards, even if this fails. */
  #rename(part: string, path: string, replace: boolean): void {
    try {
      const place = this.#locate(path);
      // Looking first, and in vain, costs more than the renaming itself.
      if (!replace && this.#fs.renameIfFree?.(part, place)) return;
      const present = this.#lstat(place);
      if (present && !replace) throw restoreError("its name was taken meanwhile");
      // Removing a directory fails unless it is empty: a restore never deletes a tree.
      // Windows cannot rename onto a link to a directory either.
      if (present?.isDirectory || (present?.isSymlink && this.os === "windows")) {
        this.#fs.remove(place);
        this.#verified = "";
      }
      renameWithRetry(this.#fs, part, place);
    } catch (error) {
      this.#removeQuietly(part);
      throw error;
    }
  }

  #locate(path: string): string {
    const problem = localPathProblem(path, this.os);
    if (problem) throw restoreError(problem);
    this.#verify(parentOf(path));
    return this.#onDisk(path);
  }

  #verify(directory: string): void {
    if (isWithin(this.#verified, directory)) return;
    this.#verify(parentOf(directory));
    if (!this.#lstat(this.#onDisk(directory))?.isDirectory) {
      throw restoreError(`${quoted(directory)} is not a directory here`);
    }
    this.#verified = directory;
  }

  #onDisk(path: string): string {
    return joinPath(this.#root, path);
  }

  #lstat(place: string): Deno.FileInfo | undefined {
    try {
      return this.#fs.lstat(place);
    } catch (error) {
      if (systemCode(error) === "ENOENT") return undefined;
      throw error;
    }
  }

  /** `create` must refuse a name that exists, so that it never writes through a planted link. */
  #createExclusive<Result>(place: string, create: (place: string) => Result): Result {
    try {
      return create(place);
    } catch (error) {
      if (systemCode(error) !== "EEXIST") throw error;
      this.#fs.remove(place);
      this.#verified = "";
      return create(place);
    }
  }

  /** The failure that led here is the one to report. */
  #removeQuietly(place: string): void {
    try {
      this.#fs.remove(place);
    } catch { /* The next run replaces it. */ }
  }
}

export function kindOf(stat: Deno.FileInfo): "file" | "directory" | "symlink" | "special file" {
  if (stat.isSymlink) return "symlink";
  return stat.isFile ? "file" : stat.isDirectory ? "directory" : "special file";
}

function tempPathOf(path: string): string {
  return joinPath(parentOf(path), tempNameFor(nameOf(path)));
}

function newDirectoryMode(attributes: Attributes | undefined): number | undefined {
  return attributes?.mode === undefined ? undefined : PRIVATE_DIRECTORY;
}

/** Waits out the short holds that Windows lets other programs have on a file. */
export function renameWithRetry(fs: FileSystem, from: string, to: string): void {
  for (let failures = 0;; failures++) {
    try {
      return fs.rename(from, to);
    } catch (error) {
      const ms = renamePause(error, failures, fs.os);
      if (ms === undefined) throw error;
      // Files are placed in order, so there is nothing else to do meanwhile.
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
    }
  }
}
