/** How systems differ as the source of a backup. Pure, so that all of it is tested on any one. */
import { posix, win32 } from "node:path";
import { systemCode } from "../../core/errors.ts";
import type { Stat } from "./stat.ts";

export type Platform = typeof Deno.build.os;

const PERMISSION_BITS = 0o7777;
/** ERROR_SHARING_VIOLATION and ERROR_LOCK_VIOLATION. */
const WINDOWS_BUSY = /\(os error 3[23]\)/;

/** On Windows, the `\\?\` form, which has no limit of 260 characters and takes `aux` or `a.`. */
export function nativePath(root: string, path: string, platform: Platform): string {
  if (platform !== "windows") return path === "" ? root : `${root === "/" ? "" : root}/${path}`;
  const base = root.startsWith("\\\\?\\") ? root : win32.toNamespacedPath(root);
  return path === "" ? base : `${base.replace(/\\$/, "")}\\${path.replaceAll("/", "\\")}`;
}

/** Takes the `\\?\` off a path or a junction's target, where the rest can stand without it. */
export function ordinaryPath(path: string, platform: Platform): string {
  if (platform !== "windows") return path;
  return path.replace(/^\\[\\?]\?\\UNC\\/, "\\\\").replace(/^\\[\\?]\?\\(?=[a-z]:)/i, "");
}

/** The way from a folder to a native path, with `/`. Nothing if it lies outside. */
export function pathBelow(root: string, path: string, platform: Platform): string | undefined {
  const { relative, isAbsolute, sep } = platform === "windows" ? win32 : posix;
  const way = relative(ordinaryPath(root, platform), ordinaryPath(path, platform));
  const names = way.split(sep);
  return names[0] === ".." || isAbsolute(way) ? undefined : names.join("/");
}

/** What a folder is called in the tree by default. A whole drive goes by its letter. */
export function folderName(folder: string, platform: Platform): string {
  if (platform !== "windows") return posix.basename(folder);
  const path = ordinaryPath(folder, platform);
  return /^[a-z]:\\?$/i.test(path) ? path[0].toUpperCase() : win32.basename(path);
}

/** A path or pattern from the command line, where Windows users part names with a backslash. */
export function withSlashes(typed: string, platform: Platform): string {
  return platform === "windows" ? typed.replaceAll("\\", "/") : typed;
}

/** Whether a file commonly answers to other spellings of its name. */
export function foldsNames(platform: Platform): boolean {
  return platform === "windows" || platform === "darwin";
}

/** Whether a call failed only because another program holds the file. */
export function isBusy(error: unknown, platform: Platform): boolean {
  if (["EBUSY", "EAGAIN", "EWOULDBLOCK"].includes(systemCode(error) ?? "")) return true;
  return platform === "windows" && error instanceof Error && WINDOWS_BUSY.test(error.message);
}

/** A junction is a symlink that may also claim to be a directory. It must not be entered. */
export function kindOf(
  { isFile, isDirectory, isSymlink }: Pick<Deno.FileInfo, "isFile" | "isDirectory" | "isSymlink">,
): Stat["kind"] {
  return isSymlink ? "symlink" : isFile ? "file" : isDirectory ? "directory" : "special";
}

type Info = Pick<Deno.FileInfo, "size" | "dev" | "ino" | "nlink" | "mode" | "uid" | "gid">;

export function toStat(
  kind: Stat["kind"],
  info: Info,
  modified: number | undefined,
  changed: number | undefined,
  platform: Platform,
): Stat {
  // A time that `Date` cannot hold counts as 1970.
  const mtime = new Date(modified ?? 0).getTime() || 0;
  // FAT keeps no ctime, which Windows shows as none or as the year 1601.
  const hasCtime = changed !== undefined && changed > 0;
  const isWindows = platform === "windows";
  return {
    kind,
    size: info.size,
    mtime,
    ctime: hasCtime ? changed : mtime,
    lacksCtime: !hasCtime,
    device: info.dev,
    // A number that was rounded could be that of another file.
    inode: Number.isSafeInteger(info.ino) ? info.ino! : 0,
    links: info.nlink ?? 1,
    mode: isWindows ? undefined : info.mode! & PERMISSION_BITS,
    uid: isWindows ? undefined : info.uid!,
    gid: isWindows ? undefined : info.gid!,
  };
}
