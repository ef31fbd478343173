/**
 * The data directory as the store sees it. Tests pass in a disk that fails, tears and crashes.
 *
 * A file is either appended to and synced, as the journal and hot packs are, or written whole by
 * `writeDurably`. What a killed process left is synced again before it is believed.
 */
import * as fs from "node:fs";
import { join, posix } from "node:path";
import { BatchBuffer } from "../../core/buffers.ts";
import { systemCode } from "../../core/errors.ts";
import { MiB } from "../../core/limits.ts";
import { syncDescriptor, syncDirectory } from "../../system/fsync.ts";

export interface DiskFile extends Disposable {
  size(): number;
  /** Fills `into` unless the file ends first, and gives the count. */
  read(into: Uint8Array, at: number): number;
  write(bytes: Uint8Array, at: number): void;
  truncate(size: number): void;
  /** Makes content and size durable, but not the file's name. */
  sync(): Promise<void>;
}

/** Paths are relative to the data directory, with `/`. The directory itself is `.`. */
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
    [Symbol.dispose]: () => fs.closeSync(fd),
  };
}

/** Whether a failed read says something about the file. Too many open files, say, does not. */
export function meansDamage(error: unknown): boolean {
  return ["EIO", "ENOENT", "EBADMSG", "EUCLEAN"].includes(systemCode(error) ?? "");
}

export function readBackError(name: string): Error {
  return Object.assign(new Error(`${name} reads back wrong`), { code: "EIO" });
}

/** No more than this is ever unsynced at the end of a journal or a hot pack. */
const MAX_UNSYNCED_BYTES = 128 * MiB;

/**
 * Makes the end of a file durable that an earlier process wrote. After a failed sync the cache
 * shows bytes that the disk lacks and counts them as written, so only writing them again will do.
 */
export async function syncInherited(file: DiskFile, from: number): Promise<void> {
  using buffer = new BatchBuffer();
  const size = file.size();
  for (let at = Math.max(from, size - MAX_UNSYNCED_BYTES); at < size; at += buffer.bytes.length) {
    try {
      file.write(buffer.bytes.subarray(0, file.read(buffer.bytes, at)), at);
    } catch (error) {
      // The scan that follows reports damage, and a start must work on a full disk.
      if (!meansDamage(error) && !/^(ENOSPC|EDQUOT)$/.test(systemCode(error) ?? "")) throw error;
    }
  }
  await file.sync();
}

const TEMPORARY = ".tmp";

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

/** Makes a directory ready for use after any crash, and lists it. */
export async function prepareDirectory(disk: Disk, directory: string): Promise<string[]> {
  disk.makeDirectory(directory);
  for (const name of disk.list(directory)) {
    if (name.endsWith(TEMPORARY)) await disk.remove(`${directory}/${name}`);
  }
  // A killed process may have left names that only the system's cache knows.
  await disk.syncDirectory(".");
  await disk.syncDirectory(directory);
  return disk.list(directory);
}

/** For a name directly in the data directory. */
export function hasFile(disk: Disk, name: string): boolean {
  return disk.list(".").includes(name);
}

/** A small file's object. Nothing if it is garbled. */
export function readJson(disk: Disk, path: string): Record<string, unknown> | undefined {
  using file = disk.open(path, "read");
  const bytes = new Uint8Array(file.size());
  const text = new TextDecoder().decode(bytes.subarray(0, file.read(bytes, 0)));
  try {
    return JSON.parse(text) ?? undefined;
  } catch {
    return undefined;
  }
}

export function writeJson(disk: Disk, path: string, value: object): Promise<void> {
  const bytes = new TextEncoder().encode(`${JSON.stringify(value)}\n`);
  return writeDurably(disk, path, (file) => file.write(bytes, 0));
}
