import { Buffer } from "node:buffer";
import { KiB } from "../../core/limits.ts";
import { writeAll } from "../../system/program.ts";

/** The usual block of a file system, and so the smallest hole. */
const BLOCK_BYTES = 4 * KiB;
const ZEROS = Buffer.alloc(BLOCK_BYTES);

/** From here on, a write takes much longer than handing it to another thread. */
const MIN_BACKGROUND_BYTES = 512 * KiB;

/**
 * Appends to a file that is `length` long and positioned there, leaving holes for zeros. A long
 * piece without holes is written in the background, while the next is received and checked.
 */
export function append(file: Deno.FsFile, length: number, bytes: Uint8Array): void | Promise<void> {
  return bytes.length < MIN_BACKGROUND_BYTES || hasHole(length, bytes)
    ? appendSparsely(file, length, bytes)
    : appendInBackground(file, bytes);
}

async function appendInBackground(file: Deno.FsFile, bytes: Uint8Array): Promise<void> {
  for (let done = 0; done < bytes.length;) done += await file.write(bytes.subarray(done));
}

function hasHole(length: number, bytes: Uint8Array): boolean {
  for (let start = 0, end = 0; start < bytes.length; start = end) {
    end = blockEnd(length, bytes, start);
    if (isZeros(bytes, start, end)) return true;
  }
  return false;
}

/** Blocks are aligned in the file, and chunks are not. */
function blockEnd(length: number, bytes: Uint8Array, start: number): number {
  return Math.min(start + BLOCK_BYTES - (length + start) % BLOCK_BYTES, bytes.length);
}

function isZeros(bytes: Uint8Array, start: number, end: number): boolean {
  return bytes[start] === 0 && bytes[end - 1] === 0 &&
    ZEROS.subarray(0, end - start).equals(bytes.subarray(start, end));
}

/** The same as `append`, but done when it returns. */
export function appendSparsely(file: Deno.FsFile, length: number, bytes: Uint8Array): void {
  /** Where the file stands, counted in `bytes`. */
  let position = 0;
  let dataStart = 0;
  const writeUpTo = (end: number): void => {
    if (end === dataStart) return;
    if (position !== dataStart) file.seekSync(length + dataStart, Deno.SeekMode.Start);
    writeAll(file, bytes.subarray(dataStart, end));
    position = end;
  };
  for (let start = 0, end = 0; start < bytes.length; start = end) {
    end = blockEnd(length, bytes, start);
    if (!isZeros(bytes, start, end)) continue;
    writeUpTo(start);
    dataStart = end;
  }
  writeUpTo(bytes.length);
  if (position === bytes.length) return;
  // A hole at the end counts only once the length says so, and a later run goes by the length.
  file.truncateSync(length + bytes.length);
  file.seekSync(length + bytes.length, Deno.SeekMode.Start);
}
