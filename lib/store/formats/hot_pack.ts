/** A hot pack: a line of text, then records of magic, id, size, CRC-32 and the chunk's bytes. */
import { Buffer } from "node:buffer";
import { crc32 } from "node:zlib";
import { type Chunk, type ChunkId, chunkIdOf } from "../../core/chunks.ts";
import { KiB, MAX_CHUNK_BYTES, MiB } from "../../core/limits.ts";
import type { DiskFile } from "../../system/disk.ts";
import { FORMATS, requireKnownFormat } from "../base/format_numbers.ts";

export const PACK_HEADER: Uint8Array = Buffer.from(`larder hot pack ${FORMATS.hotPack}\n`);
const RECORD_HEADER_BYTES = 44;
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
    gathered.set(MAGIC, length);
    gathered.subarray(length + 4, length + 36).setFromHex(id);
    gathered.writeUInt32BE(bytes.length, length + 36);
    gathered.writeUInt32BE(crc, length + 40);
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
  const firstLine = window.toString("latin1", 0, file.read(window.subarray(0, 32), 0));
  const format = /^larder hot pack (\d+)\n/.exec(firstLine)?.[1];
  requireKnownFormat("hotPack", Number(format ?? 0), `The hot pack ${name}`);
  const header = Buffer.alloc(RECORD_HEADER_BYTES);
  const end = file.size();
  for (let at = Math.max(from, PACK_HEADER.length); at + RECORD_HEADER_BYTES < end;) {
    file.read(header, at);
    const offset = at + RECORD_HEADER_BYTES;
    const size = header.readUInt32BE(36);
    if (size > 0 && size <= MAX_CHUNK_BYTES && offset + size <= end) {
      const id = header.toString("hex", 4, 36) as ChunkId;
      const bytes = window.subarray(0, size);
      file.read(bytes, offset);
      if (chunkIdOf(bytes) === id) {
        yield { id, offset, size, crc: crc32(bytes) };
        at = offset + size;
        continue;
      }
      const crc = header.readUInt32BE(40);
      if (MAGIC.equals(header.subarray(0, 4))) yield { id, offset, size, crc, damaged: true };
    }
    at = findMagic(file, at + 1, window.subarray(0, GATHER_BYTES)) ?? end;
  }
}

function findMagic(file: DiskFile, from: number, window: Buffer): number | undefined {
  for (let at = from;; at += window.length - MAGIC.length) {
    const count = file.read(window, at);
    const found = window.subarray(0, count).indexOf(MAGIC);
    if (found >= 0) return at + found;
    if (count < window.length) return undefined;
  }
}
