/** The one place that takes a version's metadata from disk, and puts it back. */
import { hash } from "node:crypto";
import { lchownSync, lutimesSync } from "node:fs";
import { causeOf } from "../../core/errors.ts";
import { SECOND } from "../../core/limits.ts";
import type { Kind, Metadata } from "../../core/metadata.ts";
import type { Entry } from "../../core/protocol.ts";
import type { FileSystem } from "./file_system.ts";
import { ordinaryPath, type Platform } from "./platform.ts";
import { readLink } from "./raw_paths.ts";
import { isHardLinked, MODE_BITS, type Stat } from "./stat.ts";

/** Metadata as a listing gives it, with the time as text. */
export type ListedMetadata = Pick<Entry, keyof Metadata>;

export const IS_ROOT = Deno.build.os !== "windows" && Deno.uid() === 0;
export const SET_ID_BITS = 0o6000;

/**
 * `path` is absolute. Hard links get their common id only if there is a `linkScope`, which names
 * the file system in a way that outlasts a reboot, as its device number does not.
 */
export function readMetadata(kind: Kind, path: string, stat: Stat, linkScope?: string): Metadata {
  const { mtime, mode, uid, gid } = stat;
  const metadata: Metadata = { kind, mtime, mode, uid, gid };
  if (kind === "symlink") metadata.target = ordinaryPath(readLink(path), Deno.build.os);
  if (linkScope !== undefined && isHardLinked(stat)) {
    metadata.link = hash("sha256", `${linkScope}\0${stat.inode}`).slice(0, 32);
  }
  return metadata;
}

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
