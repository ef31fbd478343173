/** How packs, journals and the journal's pieces in a mirror are named. */
import { randomBytes } from "node:crypto";
import { MiB } from "../../core/limits.ts";
import type { Tier } from "../../core/metadata.ts";

export const HOT_DIRECTORY = "hot";
export const JOURNAL_DIRECTORY = "journal";
const EXTENSIONS = { hot: "pack", cold: "zip" };

const padded = (number: number): string => String(number).padStart(8, "0");

/** Names sort by age. The random part keeps a name from ever meaning two different packs. */
export function nextPackName(newest: string, tier: Tier): string {
  const number = (parseInt(newest, 10) || 0) + 1;
  return `${padded(number)}-${randomBytes(4).toString("hex")}.${EXTENSIONS[tier]}`;
}

export function isPackName(name: string, tier: Tier): boolean {
  return /^\d{8,}-[0-9a-f]{8}\.(\w+)$/.exec(name)?.[1] === EXTENSIONS[tier];
}

export function journalPath(generation: number): string {
  return `${JOURNAL_DIRECTORY}/${padded(generation)}.log`;
}

/** A piece is closed once it has this size. Only the end of what there was to send is shorter. */
export const PIECE_BYTES = 16 * MiB;

/** An object that holds the whole records of a journal between two offsets. */
export interface JournalPiece {
  name: string;
  generation: number;
  start: number;
  end: number;
  /** A service that writes in place, as rclone does, leaves a short piece if it is stopped. */
  isTorn?: boolean;
}

export function pieceName(generation: number, start: number, end: number): string {
  return `${generationName(generation)}-${start}-${end}`;
}

/** Stands for all the pieces of a generation. */
export function generationName(generation: number): string {
  return `journal-${padded(generation)}`;
}

export function piecesAmong(sizes: Map<string, number>): JournalPiece[] {
  return [...sizes].flatMap(([name, size]) => {
    const [, ...numbers] = /^journal-(\d{8})-(\d+)-(\d+)$/.exec(name) ?? [];
    const [generation, start, end] = numbers.map(Number);
    return end > start ? { name, generation, start, end, isTorn: size !== end - start } : [];
  });
}

/** The fewest pieces that reach as far into a generation as any do without a hole. */
export function chainOf(pieces: JournalPiece[], generation: number): JournalPiece[] {
  const chain: JournalPiece[] = [];
  const sorted = pieces.filter((piece) => piece.generation === generation && !piece.isTorn)
    .sort((a, b) => a.start - b.start || b.end - a.end);
  for (const piece of sorted) if (piece.start === endOf(chain)) chain.push(piece);
  return chain;
}

export function endOf(chain: JournalPiece[]): number {
  return chain.at(-1)?.end ?? 0;
}
