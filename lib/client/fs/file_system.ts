/** The calls by which the client changes a file system, so that a test can stand in for any kind. */
import { systemCode } from "../../core/errors.ts";
import {
  lacksLinkPrivilege,
  linkText,
  renamePause,
  systemPath,
  windowsDestination,
} from "./platform.ts";
import * as raw from "./raw_paths.ts";

const at = (path: string): string => systemPath(path, Deno.build.os);

/** Paths are absolute, in the form of `core/raw_names.ts`, and may mix separators. */
export const LOCAL_FILE_SYSTEM = {
  os: Deno.build.os,
  lstat: (path: string) => raw.lstat(at(path)),
  /** Follows links. False if nothing is there. */
  leadsToDirectory(path: string): boolean {
    try {
      return Deno.statSync(at(path)).isDirectory;
    } catch {
      return false;
    }
  },
  usablePath: (path: string) => raw.usablePath(at(path)),
  readLink: (path: string) => raw.readLink(at(path)),
  makeDirectory: (path: string, mode?: number) => raw.makeDirectory(at(path), mode),
  /** Only Windows has types of links. */
  makeSymlink(target: string, path: string, type?: Deno.SymlinkOptions["type"]): void {
    const [to, place] = [raw.plainPath(target), raw.plainPath(at(path))];
    if (type && to && place) Deno.symlinkSync(to, place, { type });
    else raw.makeSymlink(target, at(path));
  },
  makeHardLink: (existing: string, path: string) => raw.makeHardLink(at(existing), at(path)),
  rename: (from: string, to: string) => raw.rename(at(from), at(to)),
  renameIfFree: raw.renameIfFree,
  remove: (path: string) => raw.remove(at(path)),
};

export type FileSystem = typeof LOCAL_FILE_SYSTEM;

/** Does not follow a link. */
export function lstatIfThere(
  fs: Pick<FileSystem, "lstat">,
  path: string,
): Deno.FileInfo | undefined {
  try {
    return fs.lstat(path);
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw error;
  }
}

/** For a path that is known to be a file. */
export function openFile(fs: FileSystem, path: string, options?: Deno.OpenOptions): Deno.FsFile {
  using usable = fs.usablePath(path);
  return Deno.openSync(usable.path, options);
}

export function setMode(fs: FileSystem, path: string, mode: number): void {
  using usable = fs.usablePath(path);
  Deno.chmodSync(usable.path, mode);
}

/** For tidying up after a failure, which is the one to report. */
export function removeQuietly(fs: FileSystem, path: string): void {
  try {
    fs.remove(path);
  } catch { /* The next run replaces it. */ }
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

/** Makes a symlink, or the nearest thing that Windows allows. Gives a warning in that case. */
export function createSymlink(fs: FileSystem, target: string, place: string): string | undefined {
  if (fs.os !== "windows") return void fs.makeSymlink(target, place);
  const destination = windowsDestination(place, target);
  const isDirectory = destination !== undefined && fs.leadsToDirectory(destination);
  try {
    return void fs.makeSymlink(linkText(target, fs.os), place, isDirectory ? "dir" : "file");
  } catch (error) {
    if (!lacksLinkPrivilege(error, fs.os)) throw error;
    if (!isDirectory) {
      throw new Error("Windows makes symlinks only in Developer Mode or for an administrator");
    }
    fs.makeSymlink(destination, place, "junction");
    return "as a junction, because Windows did not allow a symlink";
  }
}
