/**
 * Writes through a shared mapping. Linux moves a file's times only when such a write hits a clean
 * page, so a file is written back before it is read. Its stamp is instead not trusted if a process
 * is seen to have it mapped, and either is still at work on it and should not be made to wait for the
 * disk, or it is on a file system whose pages that call does not reach.
 */
import { statfsSync } from "node:fs";
import { MINUTE, SECOND } from "../../core/limits.ts";
import { libcIfAny } from "./libc.ts";
import { usablePath } from "./raw_paths.ts";
import { lastChangeOf, type Stat, TICKS_MS } from "./stat.ts";

/** From sync_file_range(2): waits for writes under way, and starts the others. */
const WAIT_BEFORE_AND_WRITE = 1 | 2;
/** From statfs(2): tmpfs, ramfs and overlay. */
const WITHOUT_WRITE_BACK = [0x0102_1994, 0x8584_58F6, 0x794C_7630];
/** A line of /proc/PID/maps for a shared mapping, up to its inode. A reader may become a writer. */
const SHARED = /^\S+ ...s \S+ \S+ (\d+)/gm;
/** A file that has changed within this time counts as being worked on. */
const AT_WORK_MS = MINUTE;
/** A list of mappings is used for at least `ms`, and `factor` times what it took to make. */
const KEPT = { ms: SECOND, factor: 50 };

/** The type of the file system that holds a path, as Linux numbers it. 0 if that is not known. */
export function fileSystemType(path: string): number {
  try {
    using usable = usablePath(path);
    return Deno.build.os === "linux" ? statfsSync(usable.path).type >>> 0 : 0;
  } catch {
    return 0;
  }
}

export class Mappings {
  readonly #lacksWriteBack = new Map<number, boolean>();
  #inodes = new Set<number>();
  #listed = { at: -Infinity, took: 0 };

  /** Call it before reading. Gives whether the file's stamp will tell of each later change. */
  prepare(path: string, descriptor: number, stat: Stat): boolean {
    const devices = this.#lacksWriteBack;
    if (!devices.has(stat.device)) {
      devices.set(stat.device, WITHOUT_WRITE_BACK.includes(fileSystemType(path)));
    }
    const [lacksWriteBack, changedAt, now] = [
      devices.get(stat.device),
      lastChangeOf(stat),
      Date.now(),
    ];
    if (lacksWriteBack || now - changedAt < AT_WORK_MS) {
      if (Math.abs(now - this.#listed.at) > Math.max(KEPT.ms, KEPT.factor * this.#listed.took)) {
        this.#inodes = mappedInodes();
        this.#listed = { at: now, took: Date.now() - now };
      }
      if (this.#inodes.has(stat.inode)) return false;
    }
    // It may have been mapped since the list was made.
    if (lacksWriteBack) return changedAt < this.#listed.at - TICKS_MS;
    // This changes nothing in the file, and costs next to nothing unless it has dirty pages.
    libcIfAny()?.sync_file_range(descriptor, 0n, 0n, WAIT_BEFORE_AND_WRITE);
    return true;
  }
}

function mappedInodes(): Set<number> {
  const inodes = new Set<number>();
  const attempt = (read: () => void): void => {
    try {
      read();
    } catch { /* It has ended, or is another user's. */ }
  };
  attempt(() => {
    for (const { name } of Deno.readDirSync("/proc")) {
      if (!/^\d+$/.test(name)) continue;
      attempt(() => {
        const maps = Deno.readTextFileSync(`/proc/${name}/maps`);
        for (const [, inode] of maps.matchAll(SHARED)) inodes.add(Number(inode));
      });
    }
  });
  return inodes;
}
