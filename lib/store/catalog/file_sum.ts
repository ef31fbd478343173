/**
 * SQLite does not notice most flipped bits. So a clean stop leaves the CRC-32 of the whole catalog
 * beside it, and the next start reads the file against that.
 */
import { Buffer } from "node:buffer";
import { crc32 } from "node:zlib";
import { BatchBuffer } from "../../core/buffers.ts";
import { type Disk, writeDurably } from "../../system/disk.ts";
import { hasFile, readOrZeros } from "../base/disk.ts";
import { markCorrupt } from "./integrity.ts";
import { CATALOG_FILE } from "./schema.ts";

const SUM_FILE = "catalog.sum";

function sumOf(disk: Disk): string {
  using file = disk.open(CATALOG_FILE, "read");
  using buffer = new BatchBuffer();
  let sum = 0;
  for (let at = 0; at < file.size(); at += buffer.bytes.length) {
    sum = crc32(buffer.bytes.subarray(0, readOrZeros(file, buffer.bytes, at)), sum);
  }
  return sum.toString(16).padStart(8, "0");
}

/** For a catalog that has been closed. Without the sum, the next start only takes longer. */
export async function writeCatalogSum(disk: Disk): Promise<void> {
  try {
    if (hasFile(disk, `${CATALOG_FILE}-wal`)) return;
    await writeDurably(disk, SUM_FILE, (file) => file.write(Buffer.from(`${sumOf(disk)}\n`), 0));
  } catch { /* As after a kill. */ }
}

/** Whether the catalog is as the last run left it. It takes the sum away, as the file will change. */
export async function takeCatalogSum(disk: Disk): Promise<"same" | "changed" | "unknown"> {
  if (!hasFile(disk, SUM_FILE)) return "unknown";
  const stated = Buffer.alloc(8);
  {
    using file = disk.open(SUM_FILE, "read");
    readOrZeros(file, stated, 0);
  }
  const exists = hasFile(disk, CATALOG_FILE);
  const isChanged = exists && stated.toString("latin1") !== sumOf(disk);
  // First, so that the finding outlasts a kill.
  if (isChanged) markCorrupt(disk);
  await disk.remove(SUM_FILE);
  await disk.syncDirectory(".");
  return isChanged ? "changed" : exists ? "same" : "unknown";
}
