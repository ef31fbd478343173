/** A directory behind a small interface, so that tests can pass in one that fails, tears and crashes. */
import * as fs from "node:fs";
import { join, posix } from "node:path";
import { syncDescriptor, syncDirectory } from "./fsync.ts";

export interface DiskFile extends Disposable {
  size(): number;
  /** Fills `into` unless the file ends first, and gives the count. */
  read(into: Uint8Array, at: number): number;
  write(bytes: Uint8Array, at: number): void;
  truncate(size: number): void;
  /** Makes content and size durable, but not the file's name. */
  sync(): Promise<void>;
}

/** Paths are relative to the directory, with `/`. The directory itself is `.`. */
export interface Disk {
  /** `create` empties a file that exists. */
  open(path: string, mode: "read" | "write" | "create"): DiskFile;
  /** Sorted names. */
  list(directory: string): string[];
  sizeOf(path: string): number;
  /** Does nothing if it exists. */
  makeDirectory(path: string): void;
  rename(from: string, to: string): void;
  /** Does nothing if it is gone. */
  remove(path: string): Promise<void>;
  /** Makes the creations, renames and removals in a directory durable. */
  syncDirectory(directory: string): Promise<void>;
  space(): { free: number; total: number };
}

const OPEN_FLAGS = { read: "r", write: "r+", create: "w+" };

export function realDisk(root: string): Disk {
  return {
    open: (path, mode) => realFile(fs.openSync(join(root, path), OPEN_FLAGS[mode], 0o600)),
    list: (directory) => fs.readdirSync(join(root, directory)).sort(),
    sizeOf: (path) => fs.statSync(join(root, path)).size,
    makeDirectory: (path) => void fs.mkdirSync(join(root, path), { recursive: true, mode: 0o700 }),
    rename: (from, to) => fs.renameSync(join(root, from), join(root, to)),
    remove: (path) => fs.promises.rm(join(root, path), { force: true }),
    syncDirectory: (directory) => syncDirectory(join(root, directory)),
    space() {
      const { bavail, blocks, bsize } = fs.statfsSync(root);
      return { free: bavail * bsize, total: blocks * bsize };
    },
  };
}

function realFile(fd: number): DiskFile {
  return {
    size: () => fs.fstatSync(fd).size,
    read(into, at) {
      let done = 0;
      for (let count = 1; count > 0 && done < into.length; done += count) {
        count = fs.readSync(fd, into, done, into.length - done, at + done);
      }
      return done;
    },
    write(bytes, at) {
      for (let done = 0; done < bytes.length;) {
        done += fs.writeSync(fd, bytes, done, bytes.length - done, at + done);
      }
    },
    truncate: (size) => fs.ftruncateSync(fd, size),
    sync: () => syncDescriptor(fd),
    [Symbol.dispose]() {
      fs.closeSync(fd);
      // The number will be given to another file, which a late call must not reach.
      fd = -1;
    },
  };
}

export const TEMPORARY = ".tmp";

/**
 * The one way in which a whole file is written: under a temporary name, synced, renamed, and the
 * directory synced. The name therefore never shows a part of the content.
 */
export async function writeDurably(
  disk: Disk,
  path: string,
  fill: (file: DiskFile) => void | Promise<void>,
): Promise<void> {
  try {
    using file = disk.open(path + TEMPORARY, "create");
    await fill(file);
    await file.sync();
  } catch (error) {
    await disk.remove(path + TEMPORARY).catch(() => {});
    throw error;
  }
  disk.rename(path + TEMPORARY, path);
  await disk.syncDirectory(posix.dirname(path));
}
