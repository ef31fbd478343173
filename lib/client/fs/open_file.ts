/** A regular file that is open for reading, and how the runtime opens one on any system. */
import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import type { Platform } from "./platform.ts";
import { usablePath } from "./raw_paths.ts";
import { haveSameStamp, type Stat, toStat } from "./stat.ts";

const { O_RDONLY, O_NOFOLLOW = 0, O_NONBLOCK = 0 } = constants;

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
