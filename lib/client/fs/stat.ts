/** How a changed file is told from an unchanged one without reading it. */
import { SECOND } from "../../core/limits.ts";

export interface Stat {
  kind: "file" | "directory" | "symlink" | "special";
  size: number;
  mtime: number;
  /** Rounded down to a whole second by the runtime. */
  ctime: number;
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

/** Equal to no file's stamp, so the file is read again. */
export const NO_STAMP = "";

/** ctime has whole seconds, and comes from a clock that may lag ours by a few ticks. */
const RACY_MS = SECOND + 20;
/** FAT, which has no ctime, rounds mtime to two seconds. */
const RACY_WITHOUT_CTIME_MS = RACY_MS + SECOND;

/** The device is not part of it, because its number may change at every boot. */
export function stampOf({ size, mtime, ctime, inode, mode, uid, gid }: Stat): string {
  return `${size}:${mtime}:${ctime}:${inode}:${mode}:${uid}:${gid}`;
}

/** Whether the stamps would be equal, without the cost of making them. */
export function haveSameStamp(a: Stat, b: Stat): boolean {
  return a.size === b.size && a.mtime === b.mtime && a.ctime === b.ctime && a.inode === b.inode &&
    a.mode === b.mode && a.uid === b.uid && a.gid === b.gid;
}

/** The stamp to remember. A file read in the second of its last change can change again unseen. */
export function trustedStamp(stat: Stat, readAt: number): string {
  const racy = stat.lacksCtime ? RACY_WITHOUT_CTIME_MS : RACY_MS;
  return Math.abs(readAt - stat.ctime) < racy ? NO_STAMP : stampOf(stat);
}

/** The latest moment at which a file may have changed. mtime counts only if ctime bears it out. */
export function lastChangeOf({ mtime, ctime }: Stat): number {
  return mtime >= ctime && mtime < ctime + SECOND ? mtime : ctime + SECOND;
}
