/** The journal in the bucket: pieces that each hold the whole records between two offsets. */
import { Buffer } from "node:buffer";
import { LarderError } from "../../core/errors.ts";
import { MiB } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import type { Backend } from "../backends/backend.ts";
import { type Disk, readBackError, writeDurably } from "../base/disk.ts";
import { scanJournal } from "../formats/journal_records.ts";
import { JOURNAL_DIRECTORY, journalPath } from "../journal/file.ts";

const PIECE_BYTES = 16 * MiB;
/** This many small pieces in a row are written again as one, so a recovery needs few requests. */
const MAX_SMALL_PIECES = 32;

export interface Piece {
  name: string;
  generation: number;
  start: number;
  end: number;
  isTorn?: boolean;
}

/** A service that writes in place, as rclone does, leaves a short piece if it is stopped. */
export function piecesAmong(sizes: Map<string, number>): Piece[] {
  return [...sizes].flatMap(([name, size]) => {
    const [, ...numbers] = /^journal-(\d{8})-(\d+)-(\d+)$/.exec(name) ?? [];
    const [generation, start, end] = numbers.map(Number);
    return end > start ? { name, generation, start, end, isTorn: size !== end - start } : [];
  });
}

/** The fewest pieces that reach as far into a generation as any do without a hole. */
export function chainOf(pieces: Piece[], generation: number): Piece[] {
  const chain: Piece[] = [];
  const sorted = pieces.filter((piece) => piece.generation === generation && !piece.isTorn)
    .sort((a, b) => a.start - b.start || b.end - a.end);
  for (const piece of sorted) if (piece.start === endOf(chain)) chain.push(piece);
  return chain;
}

export function endOf(chain: Piece[]): number {
  return chain.at(-1)?.end ?? 0;
}

/** Where the next piece starts: at the end, or earlier if it is to replace small ones. */
export function nextStart(chain: Piece[]): number {
  const recent = chain.slice(-MAX_SMALL_PIECES);
  const hasManySmallPieces = recent.length === MAX_SMALL_PIECES &&
    endOf(chain) - recent[0].start < PIECE_BYTES;
  if (!hasManySmallPieces) return endOf(chain);
  // An earlier piece joins if that at least doubles it, so no byte is sent over and over.
  let first = chain.length - MAX_SMALL_PIECES;
  for (; first > 0; first--) {
    const { start, end } = chain[first - 1];
    if (end - start > endOf(chain) - end || endOf(chain) - start >= PIECE_BYTES) break;
  }
  return chain[first].start;
}

/**
 * Sends one piece and reads it back. Damage in the local journal is never sent. If it fails, the
 * piece's name stays in `strays`.
 */
export async function sendPiece(
  { disk, bucket, strays }: { disk: Disk; bucket: Backend; strays: Set<string> },
  generation: number,
  start: number,
  upTo: number,
): Promise<Piece> {
  using file = disk.open(journalPath(generation), "read");
  let end = start;
  for (const span of scanJournal(file, start, upTo)) {
    if (!span.record) break;
    end = span.end;
    if (end - start >= PIECE_BYTES) break;
    await yieldIfDue();
  }
  if (end < Math.min(upTo, start + PIECE_BYTES)) {
    const hint = "Run `larder verify`, which writes it anew.";
    throw new LarderError("damaged", `The journal is damaged at byte ${end}.`, hint);
  }
  const bytes = Buffer.alloc(end - start);
  file.read(bytes, start);
  const name = `journal-${String(generation).padStart(8, "0")}-${start}-${end}`;
  strays.add(name);
  await bucket.put(name, bytes);
  if (!bytes.equals(await bucket.get(name, 0, bytes.length))) throw readBackError(name);
  strays.delete(name);
  return { name, generation, start, end };
}

export async function fetchJournal(disk: Disk, bucket: Backend, chain: Piece[]): Promise<void> {
  disk.makeDirectory(JOURNAL_DIRECTORY);
  await writeDurably(disk, journalPath(chain[0].generation), async (file) => {
    for (const { name, start, end } of chain) {
      file.write(await bucket.get(name, 0, end - start), start);
    }
  });
}
