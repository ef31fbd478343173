/** Opens files for reading. On Linux libc does so at half the runtime's cost. */
import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import { systemCode } from "../../core/errors.ts";
import { AT_FDCWD, callLibc, type Libc, libcIfAny, O, quickPath } from "./libc.ts";
import type { Platform } from "./platform.ts";
import { usablePath } from "./raw_paths.ts";
import { haveSameStamp, type Stat, statOfDescriptor, toStat } from "./stat.ts";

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

/** Its calls throw the system's errors. */
export interface OpenFile {
  /** Taken as the file was opened. */
  readonly before: Stat;
  /** Present on Linux. */
  readonly descriptor?: number;
  /** Nothing if what was opened proves to be no regular file. */
  stat(): Stat | undefined;
  /** Gives the count, which is 0 at the end. */
  read(into: Uint8Array<ArrayBuffer>, position: number): number;
  close(): void;
}

/** Opens a regular file that no symlink leads to. If it gives nothing, the runtime says why. */
export function quickOpen(path: string): OpenFile | undefined {
  const libc = libcIfAny();
  const name = libc?.statx && quickPath(path);
  if (!name) return undefined;
  const descriptor = libc.openat2(SYS_OPENAT2, AT_FDCWD, name, OPEN_HOW, OPEN_HOW_BYTES);
  if (descriptor < 0) return undefined;
  try {
    const before = statOfDescriptor(descriptor);
    if (before.kind === "file") return linuxFile(libc, descriptor, before);
  } catch { /* The runtime is asked next, and says why. */ }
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
    descriptor: platform === "linux" ? descriptor : undefined,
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

function linuxFile(libc: Libc, descriptor: number, before: Stat): OpenFile {
  function read(into: Uint8Array<ArrayBuffer>, position: number): number {
    try {
      return callLibc(({ pread }) =>
        pread(descriptor, into, BigInt(into.length), BigInt(position))
      );
    } catch (error) {
      if (systemCode(error) !== "EINTR") throw error;
      return read(into, position);
    }
  }
  const close = (): void => void libc.close(descriptor);
  return { before, descriptor, read, stat: () => statOfDescriptor(descriptor), close };
}
