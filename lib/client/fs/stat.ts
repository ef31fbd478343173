/** What a path is like now, and its stamp, which tells a changed file without reading it. */
import { SECOND } from "../../core/limits.ts";
import { AT_FDCWD, AT_SYMLINK_NOFOLLOW, callLibc, libcIfAny, quickPath } from "./libc.ts";
import type { Platform } from "./platform.ts";

export interface Stat {
  kind: "file" | "directory" | "symlink" | "special";
  size: number;
  mtime: number;
  /** Rounded down to a whole second. */
  ctime: number;
  /** Within the seconds of `mtime` and `ctime`. Only libc gives them. */
  nanos?: number;
  ctimeNanos?: number;
  /** The file system keeps no ctime, so mtime stands in. */
  lacksCtime?: boolean;
  device: number;
  /** 0 if the system gives none. */
  inode: number;
  /** How many names the file has. */
  links?: number;
  mode?: number;
  uid?: number;
  gid?: number;
}

export const MODE_BITS = 0o7777;

/** Equal to no file's stamp, so the file is read again. */
export const NO_STAMP = "";

/** A file's times come from a clock that may lag ours by a few ticks. */
export const TICKS_MS = 25;
/** Where ctime has whole seconds. */
const RACY_MS = SECOND + TICKS_MS;
/** FAT, which has no ctime, rounds mtime to two seconds. */
const RACY_WITHOUT_CTIME_MS = RACY_MS + SECOND;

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
  os: Platform,
): Stat {
  // A time that `Date` cannot hold counts as 1970.
  const mtime = new Date(modified ?? 0).getTime() || 0;
  // FAT keeps no ctime, which Windows shows as none or as the year 1601.
  const hasCtime = changed !== undefined && changed > 0;
  const isWindows = os === "windows";
  return {
    kind,
    size: info.size,
    mtime,
    ctime: hasCtime ? changed : mtime,
    // Present either way, since adding them later would slow every scan.
    nanos: undefined,
    ctimeNanos: undefined,
    lacksCtime: !hasCtime,
    device: info.dev,
    // A number that was rounded could be that of another file.
    inode: Number.isSafeInteger(info.ino) ? info.ino! : 0,
    links: info.nlink ?? 1,
    mode: isWindows ? undefined : info.mode! & MODE_BITS,
    uid: isWindows ? undefined : info.uid!,
    gid: isWindows ? undefined : info.gid!,
  };
}

export function statFromInfo(info: Deno.FileInfo, os: Platform): Stat {
  return toStat(kindOf(info), info, info.mtime?.getTime(), info.ctime?.getTime(), os);
}

export function isHardLinked({ links = 1, inode }: Stat): boolean {
  return links > 1 && inode !== 0;
}

/** The device is not part of it, because its number may change at every boot. */
export function stampOf(stat: Stat): string {
  const { size, mtime, ctime, inode, mode, uid, gid, nanos = "", ctimeNanos = "" } = stat;
  return `${size}:${mtime}:${ctime}:${inode}:${mode}:${uid}:${gid}:${nanos}:${ctimeNanos}`;
}

/** Whether the stamps would be equal, without the cost of making them. */
export function haveSameStamp(a: Stat, b: Stat): boolean {
  return a.size === b.size && a.mtime === b.mtime && a.ctime === b.ctime && a.inode === b.inode &&
    a.mode === b.mode && a.uid === b.uid && a.gid === b.gid && a.nanos === b.nanos &&
    a.ctimeNanos === b.ctimeNanos;
}

/** The stamp to remember. A file seen within a tick of its last change can change again unseen. */
export function trustedStamp(stat: Stat, seenAt: number): string {
  const racy = stat.lacksCtime ? RACY_WITHOUT_CTIME_MS : RACY_MS;
  const isRacy = hasFineTimes(stat)
    ? Math.abs(seenAt - lastChangeOf(stat)) < TICKS_MS
    : Math.abs(seenAt - stat.ctime) < racy;
  return isRacy ? NO_STAMP : stampOf(stat);
}

/** FAT and exFAT count in hundredths of a second at best. */
function hasFineTimes({ ctimeNanos = 0 }: Stat): boolean {
  return ctimeNanos % 1e7 !== 0;
}

/** The latest moment at which a file may have changed. mtime counts only if ctime bears it out. */
export function lastChangeOf(stat: Stat): number {
  const { mtime, ctime, ctimeNanos } = stat;
  if (hasFineTimes(stat)) return ctime + ctimeNanos! / 1e6;
  return mtime >= ctime && mtime < ctime + SECOND ? mtime : ctime + SECOND;
}

/** For when any failure means no more than "empty". */
export function namesIn(directory: string): string[] {
  try {
    return [...Deno.readDirSync(directory)].map(({ name }) => name);
  } catch {
    return [];
  }
}

/** Follows links. For when any failure means no more than "not there". */
export function statOrNothing(path: string): Deno.FileInfo | undefined {
  try {
    return Deno.statSync(path);
  } catch {
    return undefined;
  }
}

/** From statx(2) and inode(7). The layout is the same on every processor. */
const AT_EMPTY_PATH = 0x1000;
const STATX_BASIC_STATS = 0x7FF;
const STATX_BYTES = 0x100;
const FIELD = {
  nlink: 0x10,
  uid: 0x14,
  gid: 0x18,
  mode: 0x1C,
  ino: 0x20,
  size: 0x28,
  ctime: 0x60,
  mtime: 0x70,
  devMajor: 0x88,
  devMinor: 0x8C,
};
const TYPE_BITS = 0o170000;
const KINDS = new Map<number, Stat["kind"]>([
  [0o100000, "file"],
  [0o040000, "directory"],
  [0o120000, "symlink"],
]);
const NO_PATH = new Uint8Array(new ArrayBuffer(1));
const answer = new Uint8Array(STATX_BYTES);
const fields = new DataView(answer.buffer);

/** Through libc, at half the runtime's cost. Never follows a symlink. Nothing if it cannot tell. */
export function quickStat(path: string): Stat | undefined {
  const statx = libcIfAny()?.statx;
  const name = statx && quickPath(path);
  const isRead = name &&
    statx(AT_FDCWD, name, AT_SYMLINK_NOFOLLOW, STATX_BASIC_STATS, answer) === 0;
  return isRead ? statInAnswer() : undefined;
}

/** For a descriptor from libc. Throws the system's error. */
export function statOfDescriptor(descriptor: number): Stat {
  callLibc(({ statx }) => statx!(descriptor, NO_PATH, AT_EMPTY_PATH, STATX_BASIC_STATS, answer));
  return statInAnswer();
}

/** The very numbers that the runtime gives, and the nanoseconds. */
function statInAnswer(): Stat {
  const mode = fields.getUint16(FIELD.mode, true);
  const info = {
    size: signed64(FIELD.size),
    dev: deviceNumber(unsigned32(FIELD.devMajor), unsigned32(FIELD.devMinor)),
    ino: unsigned32(FIELD.ino) + unsigned32(FIELD.ino + 4) * 2 ** 32,
    nlink: unsigned32(FIELD.nlink),
    mode,
    uid: unsigned32(FIELD.uid),
    gid: unsigned32(FIELD.gid),
  };
  const seconds = signed64(FIELD.mtime);
  const towardsZero = seconds < 0 ? Math.ceil : Math.floor;
  const mtime = seconds * 1000 + towardsZero(unsigned32(FIELD.mtime + 8) / 1e6);
  const kind = KINDS.get(mode & TYPE_BITS) ?? "special";
  const stat = toStat(kind, info, mtime, signed64(FIELD.ctime) * 1000, "linux");
  stat.nanos = unsigned32(FIELD.mtime + 8);
  stat.ctimeNanos = unsigned32(FIELD.ctime + 8);
  return stat;
}

function unsigned32(at: number): number {
  return fields.getUint32(at, true);
}

function signed64(at: number): number {
  return unsigned32(at) + fields.getInt32(at + 4, true) * 2 ** 32;
}

/** As makedev(3), for the kernel's 12 bits of major and 20 of minor. */
function deviceNumber(major: number, minor: number): number {
  return (minor >>> 8) * 2 ** 20 + major * 2 ** 8 + (minor & 0xFF);
}
