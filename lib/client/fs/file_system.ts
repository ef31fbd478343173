/**
 * The calls by which the client changes a file system, so that a test can stand in for any kind.
 * Each asks the runtime, or libc for a path that is not UTF-8.
 */
import { Buffer } from "node:buffer";
import { systemCode } from "../../core/errors.ts";
import { hasRawBytes } from "../../core/raw_names.ts";
import { AT_FDCWD, callLibc, cPath, libcIfAny } from "./libc.ts";
import * as platform from "./platform.ts";
import { lstat, plainPath, readLink, usablePath } from "./raw_paths.ts";
import { statOrNothing } from "./stat.ts";

/** From renameat2(2). */
const RENAME_NOREPLACE = 1;

const at = (path: string): string => platform.systemPath(path, Deno.build.os);

/** Paths are absolute, in the form of `core/raw_names.ts`, and may mix separators. */
export const LOCAL_FILE_SYSTEM = {
  os: Deno.build.os,
  /** Does not follow a link. Nothing if the name is free. */
  lstat: (path: string) => ifExists(() => lstat(at(path))),
  usablePath: (path: string) => usablePath(at(path)),
  /** Follows links. False if nothing is there. */
  leadsToDirectory: (path: string) => statOrNothing(at(path))?.isDirectory ?? false,
  readLink: (path: string) => readLink(at(path)),
  makeHardLink: (existing: string, path: string) => callWithTwo("link", at(existing), at(path)),
  rename: (from: string, to: string) => callWithTwo("rename", at(from), at(to)),

  /** For a path that is known to be a file. */
  open(path: string, options?: Deno.OpenOptions): Deno.FsFile {
    using usable = this.usablePath(path);
    return Deno.openSync(usable.path, options);
  },

  setMode(path: string, mode: number): void {
    using usable = this.usablePath(path);
    Deno.chmodSync(usable.path, mode);
  },

  makeDirectory(path: string, mode = 0o777): void {
    const plain = plainPath(at(path));
    if (plain !== undefined) Deno.mkdirSync(plain, { mode });
    else callLibc((libc) => libc.mkdir(cPath(path), mode));
  },

  /** Only Windows has types of links. */
  makeSymlink(target: string, path: string, type?: Deno.SymlinkOptions["type"]): void {
    const [to, place] = [plainPath(target), plainPath(at(path))];
    if (type && to && place) Deno.symlinkSync(to, place, { type });
    else callWithTwo("symlink", target, at(path));
  },

  /** Never replaces. False if it did not rename: only Linux can, and not on every file system. */
  renameIfFree(from: string, to: string): boolean {
    const renameat2 = libcIfAny()?.renameat2;
    if (!renameat2 || hasRawBytes(from) || hasRawBytes(to)) return false;
    const [a, b] = [Buffer.from(`${from}\0`), Buffer.from(`${to}\0`)];
    return renameat2(AT_FDCWD, a, AT_FDCWD, b, RENAME_NOREPLACE) === 0;
  },

  /** Waits out the short holds that Windows lets other programs have on a file. */
  renameWithRetry(from: string, to: string): void {
    for (let failures = 0;; failures++) {
      try {
        return this.rename(from, to);
      } catch (error) {
        const ms = platform.renamePause(error, failures, this.os);
        if (ms === undefined) throw error;
        // Files are placed in order, so there is nothing else to do meanwhile.
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
      }
    }
  },

  /** Unlinks a name, or removes an empty directory. */
  remove(path: string): void {
    const plain = plainPath(at(path));
    if (plain !== undefined) Deno.removeSync(plain);
    else callLibc((libc) => libc.remove(cPath(path)));
  },

  /** For tidying up after a failure, which is the one to report. */
  removeQuietly(path: string): void {
    try {
      this.remove(path);
    } catch { /* The next run replaces it. */ }
  },
};

export type FileSystem = typeof LOCAL_FILE_SYSTEM;

function callWithTwo(name: "symlink" | "link" | "rename", first: string, second: string): void {
  const [a, b] = [plainPath(first), plainPath(second)];
  if (a !== undefined && b !== undefined) Deno[`${name}Sync`](a, b);
  else callLibc((libc) => libc[name](cPath(first), cPath(second)));
}

export function ifExists<Result>(call: () => Result): Result | undefined {
  try {
    return call();
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw error;
  }
}

/** Fills the buffer from the file's position, unless it ends first. Gives what was filled. */
export function readFully(file: Deno.FsFile, into: Uint8Array): Uint8Array {
  let length = 0;
  while (length < into.length) {
    const count = file.readSync(into.subarray(length));
    if (!count) break;
    length += count;
  }
  return into.subarray(0, length);
}

/** Makes a symlink, or the nearest thing that Windows allows. Gives a warning in that case. */
export function createSymlink(fs: FileSystem, target: string, place: string): string | undefined {
  if (fs.os !== "windows") return void fs.makeSymlink(target, place);
  const destination = platform.windowsDestination(place, target);
  const isDirectory = destination !== undefined && fs.leadsToDirectory(destination);
  const text = platform.linkText(target, fs.os);
  try {
    return void fs.makeSymlink(text, place, isDirectory ? "dir" : "file");
  } catch (error) {
    if (!platform.lacksLinkPrivilege(error, fs.os)) throw error;
    if (!isDirectory) {
      throw new Error("Windows makes symlinks only in Developer Mode or for an administrator");
    }
    fs.makeSymlink(destination, place, "junction");
    return "as a junction, because Windows did not allow a symlink";
  }
}
