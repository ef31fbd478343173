/** Every change that a restore makes on disk, and the checks that keep it inside its directory. */
import { dirname } from "node:path";
import { causeOf, LarderError, systemCode } from "../../core/errors.ts";
import { directoriesAbove, isWithin, joinPath, nameOf, parentOf } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import type { DownloadJob } from "../content/download.ts";
import { createSymlink, type FileSystem } from "../fs/file_system.ts";
import { isSameLink, localPathProblem, type Platform } from "../fs/platform.ts";
import {
  applyMetadata,
  dropInheritedAcls,
  hasMetadata,
  type PutBackOptions,
} from "../fs/put_back.ts";
import { escaped } from "../fs/raw_paths.ts";
import { kindOf } from "../fs/stat.ts";
import { isOwnFile, TempFile, tempNameFor } from "../fs/temp_file.ts";

/** What is being restored is closed to other users until it has its own mode. */
const PRIVATE_DIRECTORY = 0o700;

/** One file to fetch and write. Plain data, so that any thread can take it. */
export interface WriteJob extends DownloadJob {
  /** Below the target. */
  path: string;
  /** Whether something is there, and is to go. */
  replace: boolean;
  /** Says why it is a copy, if it should have been a hard link. */
  warning?: string;
}

export interface TargetOptions extends PutBackOptions {
  /** Called just before a path is replaced or removed. It throws if that must not be. */
  beforeLoss?(path: string): void;
}

/** A reason why one path cannot be restored. */
export function restoreError(reason: string): LarderError {
  return new LarderError("local-file", reason, "Mend the cause and run the command again.");
}

/** Paths are relative, with `/`. None is used before each directory above it is seen to be real. */
export class Target {
  readonly os: Platform;
  readonly #root: string;
  /** A directory known to be reached through no symlink. */
  #verified = "";

  /** Makes the directory if need be. It may itself be a symlink: the user named it. */
  constructor(
    private readonly fs: FileSystem,
    directory: string,
    private readonly options: TargetOptions = {},
    entry?: Entry,
  ) {
    this.os = fs.os;
    try {
      if (!this.fs.lstat(escaped(directory))) {
        Deno.mkdirSync(dirname(directory), { recursive: true });
        Deno.mkdirSync(directory, { mode: newDirectoryMode(entry) });
        if (entry?.mode !== undefined) dropInheritedAcls(fs, escaped(directory));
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
    return this.fs.lstat(this.#locate(path));
  }

  /** For a path that `inspect` has shown to be a file. */
  open(path: string): Deno.FsFile {
    return this.fs.open(this.#locate(path));
  }

  /** For a path that `inspect` has shown to be a symlink. */
  pointsTo(path: string, to: string): boolean {
    const place = this.#locate(path);
    return isSameLink(place, this.fs.readLink(place), to, this.os);
  }

  countRootNames(): number {
    using root = this.fs.usablePath(this.#root);
    return Iterator.from(Deno.readDirSync(root.path)).reduce((count) => count + 1, 0);
  }

  /**
   * Which of the other names the file system takes for this one, if any. It is tried in a new
   * directory, which compares names as its parent does, and where no file is at stake.
   */
  findNameCollision(directory: string, name: string, others: string[]): string | undefined {
    const trial = this.#locate(joinPath(directory, tempNameFor(`${name}/`)));
    // One that a killed run left is used again.
    if (!this.fs.lstat(trial)?.isDirectory) this.fs.makeDirectory(trial, PRIVATE_DIRECTORY);
    try {
      this.#createExclusive(`${trial}/${name}`, (place) => this.fs.makeDirectory(place));
      return others.find((other) => this.fs.lstat(`${trial}/${other}`));
    } finally {
      this.fs.removeQuietly(`${trial}/${name}`);
      this.fs.removeQuietly(trial);
      this.#verified = "";
    }
  }

  makeDirectory(path: string, entry: Entry, replace: boolean): void {
    const place = this.#locate(path);
    if (replace) this.remove(path);
    this.fs.makeDirectory(place, newDirectoryMode(entry));
    if (entry.mode !== undefined) dropInheritedAcls(this.fs, place);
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
    this.fs.setMode(this.#locate(path), mode);
  }

  /** A directory goes only if it is empty. */
  remove(path: string): void {
    const place = this.#locate(path);
    this.options.beforeLoss?.(path);
    this.fs.remove(place);
    if (isWithin(this.#verified, path)) this.#verified = "";
  }

  /** Into another target on the same file system, under the same path. */
  moveTo(other: Target, path: string): void {
    for (const directory of directoriesAbove(path)) {
      if (!other.inspect(directory)) this.fs.makeDirectory(other.#locate(directory));
    }
    this.fs.rename(this.#locate(path), other.#locate(path));
  }

  /** For a path that `inspect` has shown to be of the entry's kind. */
  hasMetadata(path: string, entry: Entry): boolean {
    return hasMetadata(this.fs, this.#locate(path), entry, this.options);
  }

  /** Gives a warning for each attribute that it lacks. */
  applyMetadata(path: string, entry: Entry): string[] {
    const stat = this.inspect(path);
    if (!stat || kindOf(stat) !== entry.kind) throw restoreError("it was replaced meanwhile");
    if (this.hasMetadata(path, entry)) return [];
    return applyMetadata(this.fs, this.#locate(path), entry, this.options);
  }

  /** Gives a warning for each way in which it is not as asked. */
  makeSymlink(path: string, entry: Entry, replace: boolean): string[] {
    const temp = this.#locate(tempPathOf(path));
    const standIn = this.#createExclusive(temp, () => createSymlink(this.fs, entry.target!, temp));
    const warnings = applyMetadata(this.fs, temp, entry, this.options);
    this.#rename(temp, path, replace);
    return standIn ? [standIn] : warnings;
  }

  /** Gives a file of the target one more name. Gives the cause if the file system will not. */
  makeHardLink(path: string, existing: string, replace: boolean): string | undefined {
    if (!this.inspect(existing)?.isFile) return "its other name was replaced meanwhile";
    const [from, temp] = [this.#locate(existing), this.#locate(tempPathOf(path))];
    try {
      this.#createExclusive(temp, () => this.fs.makeHardLink(from, temp));
    } catch (error) {
      return causeOf(error);
    }
    this.#rename(temp, path, replace);
    // Renaming one name of a file onto another does nothing, and leaves both.
    if (replace) this.fs.removeQuietly(temp);
  }

  /** What an earlier run left of a file, unless writing to it could change any other file. */
  openPartialCopy(path: string): Deno.FsFile | undefined {
    const stat = this.inspect(tempPathOf(path));
    return stat && isOwnFile(stat, this.os) ? this.open(tempPathOf(path)) : undefined;
  }

  /** Starts a file under its temporary name, or goes on after `from` bytes of its partial copy. */
  beginFile({ path, entry, from }: WriteJob): TempFile {
    const temp = this.#locate(tempPathOf(path));
    if (from === 0) {
      const isPrivate = entry.mode !== undefined;
      return this.#createExclusive(temp, () => TempFile.create(this.fs, temp, isPrivate));
    }
    const stat = this.fs.lstat(temp);
    if (!stat?.isFile || stat.size < from) throw restoreError("its partial copy changed meanwhile");
    return TempFile.resume(this.fs, temp, from);
  }

  /** Gives a warning for each attribute that the file lacks. */
  finishFile(file: TempFile, { path, entry, replace }: WriteJob): string[] {
    return file.moveIntoPlace({
      ...this.options,
      metadata: entry,
      sync: replace,
      rename: (temp) => this.#rename(temp, path, replace),
    });
  }

  /** The temporary name is gone afterwards, even if this fails. */
  #rename(temp: string, path: string, replace: boolean): void {
    try {
      const place = this.#locate(path);
      // Looking first, and in vain, costs more than the renaming itself.
      if (!replace && this.fs.renameIfFree(temp, place)) return;
      const present = this.fs.lstat(place);
      if (present && !replace) throw restoreError("its name was taken meanwhile");
      if (present) this.options.beforeLoss?.(path);
      // Removing a directory fails unless it is empty: a restore never deletes a tree.
      // Windows cannot rename onto a link to a directory either.
      if (present?.isDirectory || (present?.isSymlink && this.os === "windows")) {
        this.fs.remove(place);
        this.#verified = "";
      }
      this.fs.renameWithRetry(temp, place);
    } catch (error) {
      this.fs.removeQuietly(temp);
      throw error;
    }
  }

  #locate(path: string): string {
    const problem = localPathProblem(path, this.os);
    if (problem) throw restoreError(problem);
    this.#verify(parentOf(path));
    return joinPath(this.#root, path);
  }

  #verify(directory: string): void {
    if (isWithin(this.#verified, directory)) return;
    this.#verify(parentOf(directory));
    if (!this.fs.lstat(joinPath(this.#root, directory))?.isDirectory) {
      throw restoreError(`${quoted(directory)} is not a directory here`);
    }
    this.#verified = directory;
  }

  /** `create` must refuse a name that exists, so that it never writes through a planted link. */
  #createExclusive<Result>(place: string, create: (place: string) => Result): Result {
    try {
      return create(place);
    } catch (error) {
      if (systemCode(error) !== "EEXIST") throw error;
      this.fs.remove(place);
      this.#verified = "";
      return create(place);
    }
  }
}

function tempPathOf(path: string): string {
  return joinPath(parentOf(path), tempNameFor(nameOf(path)));
}

function newDirectoryMode(entry: Entry | undefined): number | undefined {
  return entry?.mode === undefined ? undefined : PRIVATE_DIRECTORY;
}
