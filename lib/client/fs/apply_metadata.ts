/** The one place that puts a version's metadata on disk. `read_metadata.ts` is its inverse. */
import { lchownSync, lutimesSync } from "node:fs";
import { causeOf } from "../../core/errors.ts";
import { SECOND } from "../../core/limits.ts";
import type { Metadata } from "../../core/metadata.ts";
import type { Entry } from "../../core/protocol.ts";
import type { FileSystem } from "./file_system.ts";
import type { Platform } from "./platform.ts";
import { MODE_BITS } from "./stat.ts";

/** Metadata as a listing gives it, with the time as text. */
export type ListedMetadata = Pick<Entry, keyof Metadata>;

export const IS_ROOT = Deno.build.os !== "windows" && Deno.uid() === 0;
export const SET_ID_BITS = 0o6000;

export function hasMetadata(stat: Deno.FileInfo, wanted: ListedMetadata, os: Platform): boolean {
  const { kind, mode, uid = stat.uid, gid = stat.gid } = wanted;
  const hasMode = os === "windows" || kind === "symlink" || mode === undefined ||
    (stat.mode! & MODE_BITS) === mode;
  const hasOwner = os === "windows" || !IS_ROOT || (stat.uid === uid && stat.gid === gid);
  return hasMode && hasOwner && stat.mtime?.getTime() === timeOf(wanted).getTime();
}

/**
 * The path must be known to be of the version's kind. Content matters more than these, so what a
 * file system refuses is given as a warning, and the rest is still set.
 */
export function applyMetadata(
  fs: Pick<FileSystem, "os" | "usablePath">,
  place: string,
  wanted: ListedMetadata,
): string | undefined {
  using usable = fs.usablePath(place);
  const { path, isHandle } = usable;
  const { kind, mode, uid, gid } = wanted;
  const mustNotFollow = kind === "symlink" && !isHandle;
  let warning: string | undefined;
  const attempt = (what: string, set: () => void): void => {
    try {
      set();
    } catch (error) {
      warning ??= `its ${what} could not be set: ${causeOf(error)}`;
    }
  };
  // The owner comes first, because changing it clears the set-id bits.
  if (fs.os !== "windows" && IS_ROOT && uid !== undefined && gid !== undefined) {
    attempt("owner", () => (mustNotFollow ? lchownSync : Deno.chownSync)(path, uid, gid));
  }
  if (fs.os !== "windows" && kind !== "symlink" && mode !== undefined) {
    // Under the wrong owner those bits would hand out root's rights.
    const allowed = warning ? MODE_BITS & ~SET_ID_BITS : MODE_BITS;
    attempt("mode", () => Deno.chmodSync(path, mode & allowed));
  }
  const time = timeOf(wanted);
  attempt("time", () => (mustNotFollow ? lutimesSync : Deno.utimeSync)(path, time, time));
  return warning;
}

function timeOf({ kind, mtime }: ListedMetadata): Date {
  const ms = Date.parse(mtime);
  // The runtime can give a symlink only whole seconds before 1970.
  return new Date(kind === "symlink" && ms < 0 ? Math.floor(ms / SECOND) * SECOND : ms);
}
