/** A hot pack: a line of text, then records of magic, id, size, CRC-32 and the chunk's bytes. */
import { Buffer } from "node:buffer";
import { crc32 } from "node:zlib";
import { type Chunk, type ChunkId, chunkIdOf } from "../../core/chunks.ts";
import { KiB, MAX_CHUNK_BYTES, MiB } from "../../core/limits.ts";
import type { DiskFile } from "../../system/disk.ts";
import { readOrZeros } from "../base/disk.ts";
import { FORMATS, requireKnownFormat } from "../base/format_numbers.ts";
import { repairOneByte } from "./crc_repair.ts";

export const PACK_HEADER: Uint8Array = Buffer.from(`larder hot pack ${FORMATS.hotPack}\n`);
export const RECORD_HEADER_BYTES = 44;
const MAGIC = Buffer.from([0xC1, 0x4C, 0x52, 0x44]);

/** Chunks up to this size are gathered, so that a batch of small files takes few system calls. */
const GATHER_BYTES = 64 * KiB;
const gathered = Buffer.allocUnsafe(MiB);

export interface HotRecord {
  id: ChunkId;
  /** Of the chunk's bytes. */
  offset: number;
  size: number;
  crc: number;
  damaged?: boolean;
  /** The record's right bytes, header included, if the file has it wrong in one byte. */
  repaired?: Uint8Array;
}

function writeHeader(into: Buffer, at: number, id: ChunkId, size: number, crc: number): void {
  into.set(MAGIC, at);
  into.subarray(at + 4, at + 36).setFromHex(id);
  into.writeUInt32BE(size, at + 36);
  into.writeUInt32BE(crc, at + 40);
}

/** What stands before a chunk's bytes. */
export function headerOf(id: ChunkId, bytes: Uint8Array): Buffer {
  const header = Buffer.alloc(RECORD_HEADER_BYTES);
  writeHeader(header, 0, id, bytes.length, crc32(bytes));
  return header;
}

/** Puts one wrong byte right, as its CRC-32 finds it and its SHA-256 proves it. Gives its offset. */
export function repairChunk(id: ChunkId, crc: number, bytes: Uint8Array): number | undefined {
  return repairOneByte(bytes, crc, () => chunkIdOf(bytes) === id);
}

/** Writes records from an offset on. The next free offset is the end of the last one. */
export function writeRecords(file: DiskFile, at: number, chunks: Chunk[]): HotRecord[] {
  let length = 0;
  const write = (bytes: Uint8Array): void => {
    file.write(bytes, at);
    at += bytes.length;
    length = 0;
  };
  const records = chunks.map(({ id, bytes }): HotRecord => {
    if (length + RECORD_HEADER_BYTES + GATHER_BYTES > gathered.length) {
      write(gathered.subarray(0, length));
    }
    const crc = crc32(bytes);
    writeHeader(gathered, length, id, bytes.length, crc);
    length += RECORD_HEADER_BYTES;
    const offset = at + length;
    if (bytes.length <= GATHER_BYTES) {
      gathered.set(bytes, length);
      length += bytes.length;
    } else {
      write(gathered.subarray(0, length));
      write(bytes);
    }
    return { id, offset, size: bytes.length, crc };
  });
  if (length > 0) write(gathered.subarray(0, length));
  return records;
}

/**
 * The records from an offset on, each checked against its SHA-256. After damage it goes on at the
 * next magic. A record that the end of the file cuts short is a torn tail, and is not given.
 */
export function* scanRecords(file: DiskFile, from: number, name: string): Generator<HotRecord> {
  const window = Buffer.allocUnsafe(MAX_CHUNK_BYTES);
  const end = file.size();
  let hasProven = false;
  for (let at = Math.max(from, PACK_HEADER.length); at + RECORD_HEADER_BYTES < end;) {
    const record = recordAt(file, at, end, window);
    if (record) yield record;
    hasProven ||= record !== undefined && !record.damaged;
    at = record && !record.damaged
      ? record.offset + record.size
      : findMagic(file, at + 1, window.subarray(0, GATHER_BYTES)) ?? end;
  }
  if (hasProven || from > 0) return;
  // The first line has no checksum, so it is believed only where the records agree with it.
  const firstLine = window.toString("latin1", 0, readOrZeros(file, window.subarray(0, 32), 0));
  const format = /^larder hot pack (\d+)\n/.exec(firstLine)?.[1];
  requireKnownFormat("hotPack", Number(format ?? 0), `The hot pack ${name}`);
}

/** Of id, size, CRC-32 and bytes, any three show what the fourth must be. */
function recordAt(file: DiskFile, at: number, end: number, window: Buffer): HotRecord | undefined {
  const header = Buffer.alloc(RECORD_HEADER_BYTES);
  readOrZeros(file, header, at);
  const offset = at + RECORD_HEADER_BYTES;
  const stated = { id: header.toString("hex", 4, 36) as ChunkId, crc: header.readUInt32BE(40) };
  const read = (size: number): Uint8Array | undefined => {
    if (size <= 0 || size > MAX_CHUNK_BYTES || offset + size > end) return undefined;
    return window.subarray(0, readOrZeros(file, window.subarray(0, size), offset));
  };
  const proven = (id: ChunkId, bytes: Uint8Array, wasWrong = false): HotRecord => {
    const right = headerOf(id, bytes);
    const repaired = wasWrong || !right.equals(header) ? Buffer.concat([right, bytes]) : undefined;
    return { id, offset, size: bytes.length, crc: right.readUInt32BE(40), repaired };
  };
  const size = header.readUInt32BE(36);
  const bytes = read(size);
  const id = bytes && chunkIdOf(bytes);
  if (bytes && id === stated.id) return proven(id, bytes);
  if (!MAGIC.equals(header.subarray(0, 4))) return undefined;
  if (bytes && crc32(bytes) === stated.crc) return proven(id!, bytes);
  if (bytes && repairChunk(stated.id, stated.crc, bytes) !== undefined) {
    return proven(stated.id, bytes, true);
  }
  for (let bit = 0; bit < 32; bit++) {
    const other = read(size ^ (1 << bit));
    if (other && crc32(other) === stated.crc && chunkIdOf(other) === stated.id) {
      return proven(stated.id, other);
    }
  }
  return bytes && { ...stated, offset, size, damaged: true };
}

/** What the headers of a pack say that it holds. It reads no chunk, and so proves none. */
export function* listRecords(file: DiskFile): Generator<Pick<HotRecord, "id" | "offset">> {
  const window = Buffer.allocUnsafe(GATHER_BYTES);
  const end = file.size();
  for (let at = PACK_HEADER.length; at + RECORD_HEADER_BYTES < end;) {
    const offset = at + RECORD_HEADER_BYTES;
    const header = headerBefore(file, offset);
    if (header) yield { id: header.id, offset };
    at = header && offset + header.size <= end
      ? offset + header.size
      : findMagic(file, at + 1, window) ?? end;
  }
}

/** Nothing if no record's bytes start at that offset. */
export function headerBefore(
  file: DiskFile,
  offset: number,
): { id: ChunkId; size: number } | undefined {
  const header = Buffer.alloc(RECORD_HEADER_BYTES);
  if (offset >= RECORD_HEADER_BYTES) readOrZeros(file, header, offset - RECORD_HEADER_BYTES);
  if (!MAGIC.equals(header.subarray(0, 4))) return undefined;
  return { id: header.toString("hex", 4, 36) as ChunkId, size: header.readUInt32BE(36) };
}

function findMagic(file: DiskFile, from: number, window: Buffer): number | undefined {
  for (let at = from;; at += window.length - MAGIC.length) {
    const count = readOrZeros(file, window, at);
    const found = window.subarray(0, count).indexOf(MAGIC);
    if (found >= 0) return at + found;
    if (count < window.length) return undefined;
  }
}
