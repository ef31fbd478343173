/** Every change that a restore makes on disk, and the checks that keep it inside its directory. */
import { join } from "node:path";
import { causeOf, LarderError, systemCode } from "../../core/errors.ts";
import { isWithin, joinPath, nameOf, parentOf } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { writeAll } from "../../system/program.ts";
import { type Attributes, hasAttributes, setAttributes } from "./attributes.ts";
import { localPathProblem, localText, partNameFor } from "./local_names.ts";

/** What is being restored is closed to other users until it has its own mode. */
const PRIVATE_DIRECTORY = 0o700;
const PRIVATE_FILE = 0o600;

/** A file on its way to its name. */
export interface PartFile {
  write(bytes: Uint8Array): void;
  /** Gives a remark if the file is in place without some attribute. */
  place(): string | undefined;
  /** Keeps what was written, for a later run. */
  close(): void;
  discard(): void;
}

/** A reason why one path cannot be restored. */
export function obstacle(reason: string): LarderError {
  return new LarderError("local-file", reason, "Mend the cause and run the command again.");
}

/** Paths are relative, with `/`. None is used before each directory above it is seen to be real. */
export class Target {
  readonly #root: string;
  /** A directory known to be reached through no symlink. */
  #verified = "";

  /** Makes the directory if need be. It may itself be a symlink: the user named it. */
  constructor(directory: string, attributes?: Attributes) {
    try {
      if (!lstat(directory)) {
        Deno.mkdirSync(join(directory, ".."), { recursive: true });
        Deno.mkdirSync(directory, { mode: newDirectoryMode(attributes) });
      }
      this.#root = Deno.realPathSync(directory);
      if (!Deno.statSync(this.#root).isDirectory) throw new Error("it is not a directory");
    } catch (error) {
      throw new LarderError(
        "local-file",
        `Cannot restore into ${quoted(directory)}: ${causeOf(error)}.`,
        "Give a directory that you may write to, or a new name in one.",
      );
    }
  }

  inspect(path: string): Deno.FileInfo | undefined {
    return lstat(this.#locate(path));
  }

  /** For a path that `inspect` has shown to be a file. */
  open(path: string): Deno.FsFile {
    return Deno.openSync(this.#locate(path));
  }

  /** For a path that `inspect` has shown to be a symlink. */
  pointsTo(path: string, to: string): boolean {
    return Deno.readLinkSync(this.#locate(path)) === localText(to);
  }

  countRootNames(): number {
    return Iterator.from(Deno.readDirSync(this.#root)).reduce((count) => count + 1, 0);
  }

  makeDirectory(path: string, attributes: Attributes, replace: boolean): void {
    const place = this.#locate(path);
    if (replace) Deno.removeSync(place);
    Deno.mkdirSync(place, { mode: newDirectoryMode(attributes) });
  }

  /** Lets the restore write in a read-only directory, until its attributes are set again. */
  unlockDirectory(path: string, stat: Deno.FileInfo): void {
    if (stat.uid !== Deno.uid() || ((stat.mode ?? 0o777) & 0o700) === 0o700) return;
    Deno.chmodSync(this.#locate(path), stat.mode! | 0o700);
  }

  /** Gives a remark if some attribute was refused. */
  setAttributes(path: string, attributes: Attributes): string | undefined {
    const place = this.#locate(path);
    const stat = lstat(place);
    if (!stat || kindOf(stat) !== attributes.kind) throw obstacle("it was replaced meanwhile");
    return hasAttributes(stat, attributes) ? undefined : setAttributes(place, attributes);
  }

  /** Gives a remark if some attribute was refused. */
  makeSymlink(
    path: string,
    to: string,
    attributes: Attributes,
    replace: boolean,
  ): string | undefined {
    const part = this.#locate(partPathOf(path));
    createAfresh(part, () => Deno.symlinkSync(spelled(to, "target"), part));
    try {
      const remark = setAttributes(part, attributes);
      this.#rename(part, path, replace);
      return remark;
    } catch (error) {
      removeQuietly(part);
      throw error;
    }
  }

  /** What an earlier run left of a file, unless writing to it could change any other file. */
  openPart(path: string): Deno.FsFile | undefined {
    const stat = this.inspect(partPathOf(path));
    const isOurs = stat?.isFile && (stat.nlink ?? 1) === 1 && stat.uid === Deno.uid();
    return isOurs ? this.open(partPathOf(path)) : undefined;
  }

  /** Starts a file under its temporary name, or goes on after `from` bytes of `openPart`'s. */
  beginFile(path: string, attributes: Attributes, from: number, replace: boolean): PartFile {
    const part = this.#locate(partPathOf(path));
    const mode = attributes.mode === undefined ? undefined : PRIVATE_FILE;
    let file: Deno.FsFile | undefined = from > 0
      ? reopen(part, from)
      : createAfresh(part, () => Deno.openSync(part, { write: true, createNew: true, mode }));
    const close = (): void => {
      file?.close();
      file = undefined;
    };
    return {
      write: (bytes) => writeAll(file!, bytes),
      place: () => {
        // A power cut must not cost both the old file and the new one.
        if (replace) file!.syncDataSync();
        close();
        const remark = setAttributes(part, attributes);
        this.#rename(part, path, replace);
        return remark;
      },
      close,
      discard: () => {
        close();
        removeQuietly(part);
      },
    };
  }

  #rename(part: string, path: string, replace: boolean): void {
    const place = this.#locate(path);
    const present = lstat(place);
    if (present && !replace) {
      throw obstacle("its name was taken meanwhile, perhaps by one that differs only in case");
    }
    if (present?.isDirectory) {
      // This fails unless the directory is empty: a restore never deletes a tree.
      Deno.removeSync(place);
      this.#verified = "";
    }
    Deno.renameSync(part, place);
  }

  #locate(path: string): string {
    const problem = localPathProblem(path, Deno.build.os);
    if (problem) throw obstacle(problem);
    this.#verify(parentOf(path));
    return this.#onDisk(path);
  }

  #verify(directory: string): void {
    if (isWithin(this.#verified, directory)) return;
    this.#verify(parentOf(directory));
    if (!lstat(this.#onDisk(directory))?.isDirectory) {
      throw obstacle(`${quoted(directory)} is not a directory here`);
    }
    this.#verified = directory;
  }

  #onDisk(path: string): string {
    const local = spelled(path, "name");
    // Names are checked, so there is nothing to normalise, and `join` costs as much as a system call.
    return Deno.build.os === "windows" ? join(this.#root, local) : `${this.#root}/${local}`;
  }
}

export function kindOf(stat: Deno.FileInfo): "file" | "directory" | "symlink" | "special file" {
  if (stat.isSymlink) return "symlink";
  return stat.isFile ? "file" : stat.isDirectory ? "directory" : "special file";
}

function spelled(text: string, what: string): string {
  const local = localText(text);
  if (local === undefined) throw obstacle(`its ${what} is not UTF-8`);
  return local;
}

function partPathOf(path: string): string {
  return joinPath(parentOf(path), partNameFor(nameOf(path)));
}

function newDirectoryMode(attributes: Attributes | undefined): number | undefined {
  return attributes?.mode === undefined ? undefined : PRIVATE_DIRECTORY;
}

function lstat(place: string): Deno.FileInfo | undefined {
  try {
    return Deno.lstatSync(place);
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return undefined;
    throw error;
  }
}

/** `create` must refuse a name that exists, so that it never writes through a planted link. */
function createAfresh<Result>(part: string, create: () => Result): Result {
  try {
    return create();
  } catch (error) {
    if (systemCode(error) !== "EEXIST") throw error;
    Deno.removeSync(part);
    return create();
  }
}

function reopen(part: string, length: number): Deno.FsFile {
  const stat = lstat(part);
  if (!stat?.isFile || stat.size < length) throw obstacle("its partial copy changed meanwhile");
  Deno.truncateSync(part, length);
  return Deno.openSync(part, { append: true });
}

/** The failure that led here is the one to report. */
function removeQuietly(part: string): void {
  try {
    Deno.removeSync(part);
  } catch { /* The next run replaces it. */ }
}
