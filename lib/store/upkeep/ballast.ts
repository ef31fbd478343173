/**
 * A file that only takes up room. The reserve stops Larder's own uploads, but another program can
 * still fill the disk. Then this file goes, and pruning has the space that it needs to begin.
 */
import { randomBytes } from "node:crypto";
import { GiB, KiB, MAX_CHUNK_BYTES, MiB } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { type Disk, writeDurably } from "../disk.ts";
import type { Space } from "../space.ts";

const FILE = "reserve";
const MAX_BYTES = 64 * MiB;
/** Repacking must write one whole chunk, and to the catalog, before it can give anything back. */
const ONE_MOVE_BYTES = MAX_CHUNK_BYTES + 2 * MiB;
const PIECE_BYTES = 64 * KiB;
/** With more free than this a full disk is far off, and a small store gets next to no ballast. */
const ROOMY_BYTES = 2 * GiB;

function sizeOf(disk: Disk): number {
  return disk.list(".").includes(FILE) ? disk.sizeOf(FILE) : 0;
}

export async function dropBallastIfFull(disk: Disk): Promise<void> {
  const size = sizeOf(disk);
  if (size > 0 && disk.space().free < size) await disk.remove(FILE);
}

export async function layBallast(disk: Disk, storedBytes: number, space: Space): Promise<void> {
  const { free, total } = disk.space();
  // No more than the reserve, or uploads would take the room that dropping it makes.
  const whenShort = Math.max(total / 40, Math.min(ONE_MOVE_BYTES, space.reserve()));
  const wanted = Math.min(MAX_BYTES, free < ROOMY_BYTES ? whenShort : storedBytes / 500);
  if (wanted < Math.max(2 * sizeOf(disk), PIECE_BYTES) || space.room() < 2 * wanted) return;
  await writeDurably(disk, FILE, async (file) => {
    // Random, or a file system that compresses would set nothing aside.
    for (let at = 0; at + PIECE_BYTES <= wanted; at += PIECE_BYTES, await yieldIfDue()) {
      file.write(randomBytes(PIECE_BYTES), at);
    }
  });
}
