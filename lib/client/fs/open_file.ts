/**
 * Looks at files and opens them for reading. On Linux libc does so at half the runtime's cost. That
 * is only a short cut: where it gives nothing, the caller asks the runtime, which says why.
 */
import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import { systemCode } from "../../core/errors.ts";
import { hasRawBytes } from "../../core/raw_names.ts";
import { AT_FDCWD, callLibc, libcIfAny, O } from "./libc.ts";
import type { Platform } from "./platform.ts";
import { usablePath } from "./raw_paths.ts";
import { haveSameStamp, type Stat, toStat } from "./stat.ts";

/** From statx(2) and inode(7). The layout is the same on every processor. */
const AT_SYMLINK_NOFOLLOW = 0x100;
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
/** With the NUL at its end. */
const PATH_MAX = 4096;
/** What was a file a moment ago may be a symlink, a FIFO or a terminal by now. */
const OPEN_FLAGS = O.NOFOLLOW | O.NONBLOCK | O.NOCTTY | O.CLOEXEC;
/** From openat2(2), which Linux has since 5.6. */
const SYS_OPENAT2 = 437n;
const RESOLVE_NO_SYMLINKS = 4n;
const OPEN_HOW = new Uint8Array(
  BigUint64Array.of(BigInt(OPEN_FLAGS), 0n, RESOLVE_NO_SYMLINKS).buffer,
);
const OPEN_HOW_BYTES = BigInt(OPEN_HOW.length);

const { O_RDONLY, O_NOFOLLOW = 0, O_NONBLOCK = 0 } = constants;

const utf8 = new TextEncoder();
const NO_PATH = new Uint8Array(new ArrayBuffer(1));
const pathBytes = new Uint8Array(PATH_MAX);
const answer = new Uint8Array(STATX_BYTES);
const fields = new DataView(answer.buffer);

/** Its calls throw the system's errors. */
export interface OpenFile {
  /** Taken as the file was opened. */
  readonly before: Stat;
  /** Nothing if what was opened proves to be no regular file. */
  stat(): Stat | undefined;
  /** Gives the count, which is 0 at the end. */
  read(into: Uint8Array<ArrayBuffer>, position: number): number;
  close(): void;
}

/** Never follows a symlink. */
export function quickStat(path: string): Stat | undefined {
  const statx = libcIfAny()?.statx;
  if (!statx || !setPath(path)) return undefined;
  const result = statx(AT_FDCWD, pathBytes, AT_SYMLINK_NOFOLLOW, STATX_BASIC_STATS, answer);
  return result === 0 ? statInAnswer() : undefined;
}

/** Opens a regular file that no symlink leads to, and nothing else. */
export function quickOpen(path: string): OpenFile | undefined {
  const libc = libcIfAny();
  if (!libc?.statx || !setPath(path)) return undefined;
  const descriptor = libc.openat2(SYS_OPENAT2, AT_FDCWD, pathBytes, OPEN_HOW, OPEN_HOW_BYTES);
  if (descriptor < 0) return undefined;
  const result = libc.statx(descriptor, NO_PATH, AT_EMPTY_PATH, STATX_BASIC_STATS, answer);
  const before = result === 0 ? statInAnswer() : undefined;
  if (before?.kind === "file") return new LinuxFile(descriptor, before);
  libc.close(descriptor);
  return undefined;
}

/** Works on any system. */
export function openWithRuntime(
  path: string,
  before: Stat,
  statByName: () => Stat | undefined,
  platform: Platform,
): OpenFile {
  using usable = usablePath(path);
  // What was a file a moment ago may be a symlink or a FIFO by now.
  const guards = O_NONBLOCK | (usable.isHandle ? 0 : O_NOFOLLOW);
  const descriptor = openSync(usable.path, O_RDONLY | (platform === "windows" ? 0 : guards));
  return {
    before,
    stat() {
      // Asking by name costs a third as much, and will do if nothing at all has changed.
      const named = statByName();
      if (named && haveSameStamp(named, before)) return named;
      const info = fstatSync(descriptor);
      // Not the `mtime` date, which is a millisecond off before 1970.
      return info.isFile() ? toStat("file", info, info.mtimeMs, info.ctimeMs, platform) : undefined;
    },
    read: (into, position) => readSync(descriptor, into, 0, into.length, position),
    close: () => closeSync(descriptor),
  };
}

class LinuxFile implements OpenFile {
  constructor(private readonly descriptor: number, readonly before: Stat) {}

  stat(): Stat {
    callLibc(({ statx }) =>
      statx!(this.descriptor, NO_PATH, AT_EMPTY_PATH, STATX_BASIC_STATS, answer)
    );
    return statInAnswer();
  }

  read(into: Uint8Array<ArrayBuffer>, position: number): number {
    try {
      const [length, at] = [BigInt(into.length), BigInt(position)];
      return callLibc(({ pread }) => pread(this.descriptor, into, length, at));
    } catch (error) {
      if (systemCode(error) !== "EINTR") throw error;
      return this.read(into, position);
    }
  }

  close(): void {
    libcIfAny()!.close(this.descriptor);
  }
}

/** False if the path is not plain UTF-8 of a length that the system takes. */
function setPath(path: string): boolean {
  if (hasRawBytes(path) || path.includes("\0")) return false;
  const { read, written } = utf8.encodeInto(path, pathBytes);
  if (read < path.length || written === PATH_MAX) return false;
  pathBytes[written] = 0;
  return true;
}

/** The very numbers that the runtime gives, because stamps made either way are compared. */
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
  return toStat(kind, info, mtime, signed64(FIELD.ctime) * 1000, "linux");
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
