/**
 * A second copy of a small file that much depends on, as `NAME.copy`: a CRC-32 in hex, a line feed,
 * and the bytes. People replace and delete some of these files, so the copy overrules only a change
 * that nobody would make on purpose.
 */
import { Buffer, isUtf8 } from "node:buffer";
import { crc32 } from "node:zlib";
import { systemCode } from "../core/errors.ts";
import { KiB } from "../core/limits.ts";
import { type Disk, writeDurably } from "./disk.ts";

const SUFFIX = ".copy";
const SUM_BYTES = 9;
const MAX_BYTES = 64 * KiB;
/** A shorter file was written by a person, who may well change one letter of it. */
const MIN_GENERATED_BYTES = 40;

/** Nothing if it is gone, and zeros if the disk cannot give it. */
function read(disk: Disk, name: string): Buffer | undefined {
  try {
    const bytes = Buffer.alloc(Math.min(disk.sizeOf(name), MAX_BYTES));
    using file = disk.open(name, "read");
    try {
      file.read(bytes, 0);
    } catch {
      bytes.fill(0);
    }
    return bytes;
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw error;
  }
}

function withSum(bytes: Uint8Array): Buffer {
  return Buffer.concat([Buffer.from(`${crc32(bytes).toString(16).padStart(8, "0")}\n`), bytes]);
}

function readSpare(disk: Disk, name: string): Buffer | undefined {
  const copy = read(disk, name + SUFFIX);
  const bytes = copy?.subarray(SUM_BYTES);
  return bytes && withSum(bytes).equals(copy!) ? bytes : undefined;
}

/** Whether a checksum vouches for the file as it is. */
export function matchesSpare(disk: Disk, name: string): boolean {
  const own = read(disk, name);
  return own !== undefined && (readSpare(disk, name)?.equals(own) ?? false);
}

/** Gives whether the file was damaged. It is written in place, which works on a full disk. */
export async function repairFromSpare(disk: Disk, name: string): Promise<boolean> {
  const [own, spare] = [read(disk, name), readSpare(disk, name)];
  if (!own || !spare || own.length !== spare.length || own.equals(spare)) return false;
  const isOneByte = own.filter((byte, at) => byte !== spare[at]).length === 1;
  const isText = (bytes: Buffer): boolean => isUtf8(bytes) && !bytes.includes(0);
  if (!(isOneByte && own.length >= MIN_GENERATED_BYTES) && (isText(own) || !isText(spare))) {
    return false;
  }
  using file = disk.open(name, "write");
  file.write(spare, 0);
  await file.sync();
  return true;
}

/** Makes the copy follow the file. Gives whether the copy was damaged. */
export async function updateSpare(disk: Disk, name: string): Promise<boolean> {
  if (matchesSpare(disk, name)) return false;
  const [own, hasCopy] = [read(disk, name), read(disk, name + SUFFIX) !== undefined];
  const wasDamaged = hasCopy && !readSpare(disk, name);
  if (own) await writeDurably(disk, name + SUFFIX, (file) => file.write(withSum(own), 0));
  else if (hasCopy) await disk.remove(name + SUFFIX);
  return wasDamaged;
}

/** The old copy goes first, or a crash could make a small change look like damage. */
export async function writeWithSpare(disk: Disk, name: string, text: string): Promise<void> {
  await disk.remove(name + SUFFIX);
  await writeDurably(disk, name, (file) => file.write(Buffer.from(text), 0));
  await updateSpare(disk, name);
}
