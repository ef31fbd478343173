/**
 * How the store treats its data directory. A file is either appended to and synced, as the journal
 * and hot packs are, or written whole by `writeDurably`. What a killed process left is synced again
 * before it is believed.
 */
import { BatchBuffer } from "../../core/buffers.ts";
import { systemCode } from "../../core/errors.ts";
import { KiB, MiB } from "../../core/limits.ts";
import { type Disk, type DiskFile, TEMPORARY } from "../../system/disk.ts";

/** What a disk loses, or fails to read, at a time. */
export const SECTOR_BYTES = 4 * KiB;

/** Whether a failed read says something about the file. Too many open files, say, does not. */
export function meansDamage(error: unknown): boolean {
  return ["EIO", "ENOENT", "EBADMSG", "EUCLEAN"].includes(systemCode(error) ?? "");
}

/** Like `read`, with zeros for the sectors that the disk cannot give. */
export function readOrZeros(file: DiskFile, into: Uint8Array, at: number): number {
  try {
    return file.read(into, at);
  } catch (error) {
    if (!meansDamage(error)) throw error;
  }
  const length = Math.max(0, Math.min(into.length, file.size() - at));
  const first = SECTOR_BYTES - at % SECTOR_BYTES;
  if (length <= first) into.fill(0, 0, length);
  for (
    let start = 0, end = first;
    length > first && start < length;
    start = end, end += SECTOR_BYTES
  ) {
    readOrZeros(file, into.subarray(start, Math.min(end, length)), at + start);
  }
  return length;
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
  const text = new TextDecoder().decode(bytes.subarray(0, readOrZeros(file, bytes, 0)));
  try {
    return JSON.parse(text) ?? undefined;
  } catch {
    return undefined;
  }
}
