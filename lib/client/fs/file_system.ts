/** The calls by which a restore reaches a file system, so that a test can stand in for any kind. */
import * as raw from "./raw_paths.ts";
import type { Platform } from "./local_names.ts";
import { systemPath } from "./platform_rules.ts";

/** Paths are absolute, in the form of `core/raw_names.ts`, and may mix separators. */
export interface FileSystem {
  os: Platform;
  lstat(path: string): Deno.FileInfo;
  /** Follows links. False if nothing is there. */
  leadsToDirectory(path: string): boolean;
  usablePath(path: string): raw.UsablePath;
  readLink(path: string): string;
  makeDirectory(path: string, mode?: number): void;
  /** Only Windows has types of links. */
  makeSymlink(target: string, path: string, type?: Deno.SymlinkOptions["type"]): void;
  makeHardLink(existing: string, path: string): void;
  rename(from: string, to: string): void;
  /** Never replaces. False if it did not rename, for whatever reason. */
  renameIfFree?(from: string, to: string): boolean;
  remove(path: string): void;
}

const at = (path: string): string => systemPath(path, Deno.build.os);

export const LOCAL_FILE_SYSTEM: FileSystem = {
  os: Deno.build.os,
  lstat: (path) => raw.lstat(at(path)),
  leadsToDirectory: (path) => {
    try {
      return Deno.statSync(at(path)).isDirectory;
    } catch {
      return false;
    }
  },
  usablePath: (path) => raw.usablePath(at(path)),
  readLink: (path) => raw.readLink(at(path)),
  makeDirectory: (path, mode) => raw.makeDirectory(at(path), mode),
  makeSymlink: (target, path, type) => {
    const [to, place] = [raw.plainPath(target), raw.plainPath(at(path))];
    if (type && to && place) Deno.symlinkSync(to, place, { type });
    else raw.makeSymlink(target, at(path));
  },
  makeHardLink: (existing, path) => raw.makeHardLink(at(existing), at(path)),
  rename: (from, to) => raw.rename(at(from), at(to)),
  renameIfFree: raw.renameIfFree,
  remove: (path) => raw.remove(at(path)),
};
