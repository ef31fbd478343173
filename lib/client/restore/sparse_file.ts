import { Buffer } from "node:buffer";
import { KiB } from "../../core/limits.ts";
import { writeAll } from "../../system/program.ts";

/** The usual block of a file system, and so the smallest hole. */
const BLOCK_BYTES = 4 * KiB;
const ZEROS = Buffer.alloc(BLOCK_BYTES);

/** Appends to a file that is `length` long and positioned there, leaving holes for zeros. */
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
    // Blocks are aligned in the file, and chunks are not.
    end = Math.min(start + BLOCK_BYTES - (length + start) % BLOCK_BYTES, bytes.length);
    if (bytes[start] !== 0 || bytes[end - 1] !== 0) continue;
    if (!ZEROS.subarray(0, end - start).equals(bytes.subarray(start, end))) continue;
    writeUpTo(start);
    dataStart = end;
  }
  writeUpTo(bytes.length);
  if (position === bytes.length) return;
  // A hole at the end counts only once the length says so, and a later run goes by the length.
  file.truncateSync(length + bytes.length);
  file.seekSync(length + bytes.length, Deno.SeekMode.Start);
}
