/** The journal in a mirror: pieces that each hold the whole records between two offsets. */
import { Buffer } from "node:buffer";
import { LarderError } from "../../../core/errors.ts";
import { yieldIfDue } from "../../../core/scheduling.ts";
import type { Disk } from "../../../system/disk.ts";
import type { Mirror } from "../../backends/mirror.ts";
import type { MirrorContents } from "../../backends/mirror_contents.ts";
import {
  chainOf,
  endOf,
  journalPath,
  type JournalPiece,
  PIECE_BYTES,
  pieceName,
} from "../../formats/file_names.ts";
import {
  encodeRecord,
  isBehind,
  type JournalExtent,
  type JournalRecord,
  scanJournal,
} from "../../formats/journal_records.ts";

/** This many small pieces in a row are written again as one, so a recovery needs few requests. */
const MAX_SMALL_PIECES = 32;

export function removesVersions(record: JournalRecord): boolean {
  return record.type === "prune" && (record.versions?.length ?? 0) > 0;
}

export class JournalCopy {
  constructor(
    private readonly disk: Disk,
    private readonly mirror: Mirror,
    private readonly contents: MirrorContents,
  ) {}

  /** How much of which journal a rebuild would get. */
  get extent(): JournalExtent {
    const { generation } = this.contents;
    return { generation, size: endOf(this.#chain(generation)) };
  }

  reaches(position: JournalExtent): boolean {
    return !isBehind(this.extent, position);
  }

  /** False if a piece is missing. */
  isUnbroken(): boolean {
    const { generation, size } = this.extent;
    return size > 0 && size >= this.contents.lengthOf(generation);
  }

  /** Goes as far towards a position as it can without a removal of versions that is later than a stamp. */
  async extendTo({ generation, size }: JournalExtent, removalsUntil: number): Promise<void> {
    const { contents, mirror } = this;
    for (let end = endOf(this.#chain(generation)); end < size;) {
      const start = nextStart(this.#chain(generation));
      const bytes = await this.#read(
        generation,
        start,
        size,
        (record, at) => at >= end && removesVersions(record) && record.time > removalsUntil,
      );
      if (start + bytes.length <= end) break;
      end = start + bytes.length;
      mirror.willSend({ generation, size: end });
      await mirror.send(contents, pieceName(generation, start, end), bytes);
    }
    // Before the marker moves past it, or a generation that was never finished would count as whole.
    await this.#removeWhere((piece) =>
      piece.generation > contents.generation && piece.generation !== generation
    );
    if (contents.generation !== generation) {
      await mirror.writeMarker(contents, { ...contents.marker!, generation });
    }
    const chain = this.#chain(generation);
    const names = new Set(chain.map(({ name }) => name));
    await this.#removeWhere((piece) =>
      piece.generation === generation && piece.end <= endOf(chain) && !names.has(piece.name)
    );
  }

  /** Without the doubted pieces, so that their part is sent again. */
  #chain(generation: number): JournalPiece[] {
    const { contents } = this;
    return chainOf(contents.pieces().filter(({ name }) => !contents.doubted.has(name)), generation);
  }

  async #removeWhere(isStray: (piece: JournalPiece) => boolean): Promise<void> {
    for (const { name } of this.contents.pieces().filter(isStray)) {
      await this.mirror.remove(this.contents, name);
    }
  }

  /** One piece. Damage in the local journal is never sent. */
  async #read(
    generation: number,
    from: number,
    upTo: number,
    stopsAt: (record: JournalRecord, offset: number) => boolean,
  ): Promise<Uint8Array> {
    using file = this.disk.open(journalPath(generation), "read");
    const lines: Uint8Array[] = [];
    let at = from;
    for (const { end, record, isRepaired } of scanJournal(file, from, upTo)) {
      if (!record) break;
      if (stopsAt(record, at)) return Buffer.concat(lines);
      const line = isRepaired ? encodeRecord(record) : Buffer.alloc(end - at);
      if (!isRepaired) file.read(line, at);
      if (line.length !== end - at) break;
      lines.push(line);
      at = end;
      if (at - from >= PIECE_BYTES) break;
      await yieldIfDue();
    }
    if (at >= Math.min(upTo, from + PIECE_BYTES)) return Buffer.concat(lines);
    throw new LarderError(
      "damaged",
      `The journal is damaged at byte ${at}.`,
      "Run `larder verify`, which writes it anew.",
    );
  }
}

/** Where the next piece starts: at the end, or earlier if it is to replace small ones. */
function nextStart(chain: JournalPiece[]): number {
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
