/** What the journal holds, and its lines: a CRC-32 in hex, a space, JSON, a line feed. */
import { Buffer } from "node:buffer";
import { crc32 } from "node:zlib";
import type { ChunkRef } from "../../core/chunks.ts";
import { MiB } from "../../core/limits.ts";
import type { Metadata } from "../../core/metadata.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Role } from "../../core/tokens.ts";
import type { DiskFile } from "../base/disk.ts";
import { hasRecordShape } from "./shapes.ts";

/** The first line of a journal. */
export interface HeaderRecord {
  type: "journal";
  time: number;
  format: number;
  store: string;
  /** No version id below this is given out again, even if its version is gone. */
  nextVersion: number;
  /** Long spans in which nothing was recorded, from the journals before this one. */
  gaps?: [from: number, to: number][];
}

export interface VersionRecord extends Metadata {
  id: number;
  path: TreePath;
  /** The whole file's, drafts included. */
  size?: number;
  /** Only where drafts hold a part of the chunk list. Otherwise it follows from `chunks`. */
  etag?: string;
  /** The end of the chunk list. */
  chunks?: ChunkRef[];
}

export interface CommitRecord {
  type: "commit";
  time: number;
  key?: string;
  /** Only in a rewritten journal: the folder's head before this commit, to answer a repeat. */
  previousHead?: number;
  /** The synced folder whose pass this belongs to. */
  folder?: TreePath;
  versions: VersionRecord[];
}

/** A piece of a long chunk list, under the id that its version will have. */
export interface DraftRecord {
  type: "draft";
  time: number;
  key: string;
  version: number;
  offset: number;
  chunks: ChunkRef[];
}

/** A draft that will never become a version. */
export interface AbandonRecord {
  type: "abandon";
  time: number;
  version: number;
}

/** Gives a subtree to one folder on one computer, and ends any claim that overlaps it. */
export interface ClaimRecord {
  type: "claim";
  time: number;
  path: TreePath;
  owner: string;
  host: string;
  source: string;
}

export interface PointRecord {
  type: "point";
  time: number;
  folder: TreePath;
}

export interface TokenRecord {
  type: "token";
  time: number;
  /** The start of `hash`. */
  id: string;
  /** The SHA-256 of the secret, in hex. */
  hash: string;
  name: string;
  role: Role;
  prefix: TreePath;
  quota?: number;
}

export interface RevokeRecord {
  type: "revoke";
  time: number;
  name: string;
}

export interface PinRecord {
  type: "pin";
  time: number;
  folder: TreePath;
  /** The restore point's time. */
  point: number;
  /** Null takes the pin away. */
  note: string | null;
}

export interface PruneRecord {
  type: "prune";
  time: number;
  points?: [folder: TreePath, time: number][];
  /** Before this moment, only the folder's restore points are whole. The root stands for uploads. */
  thinned?: [folder: TreePath, until: number][];
  versions?: number[];
  /** Part of a purge of this path, which also ends the claims and restore points within it. */
  purging?: TreePath;
}

export type JournalRecord =
  | PinRecord
  | PruneRecord
  | HeaderRecord
  | CommitRecord
  | DraftRecord
  | AbandonRecord
  | ClaimRecord
  | TokenRecord
  | RevokeRecord
  | PointRecord;

const PREFIX_BYTES = 9;
/** Quotes inside JSON strings are escaped, so these bytes appear only where a record starts. */
const RECORD_START = ' {"type":"';

function checksum(json: Uint8Array): string {
  return crc32(json).toString(16).padStart(8, "0");
}

export function encodeRecord({ type, ...rest }: JournalRecord): Uint8Array {
  const line = Buffer.from(`00000000 ${JSON.stringify({ type, ...rest })}\n`);
  line.write(checksum(line.subarray(PREFIX_BYTES, -1)));
  return line;
}

/** The record in a line with its line feed, or nothing if a byte or its shape is wrong. */
export function decodeRecord(line: Buffer): JournalRecord | undefined {
  const json = line.subarray(PREFIX_BYTES, -1);
  if (line.at(-1) !== 0x0A || json[0] !== 0x7B) return undefined;
  if (line.toString("latin1", 0, PREFIX_BYTES) !== `${checksum(json)} `) return undefined;
  try {
    const record = JSON.parse(json.toString());
    return hasRecordShape(record) ? record : undefined;
  } catch {
    return undefined;
  }
}

/** Where the next record seems to start, after the one at the start of these bytes. */
export function nextRecordStart(bytes: Buffer): number | undefined {
  const found = bytes.indexOf(RECORD_START, PREFIX_BYTES);
  return found < 0 ? undefined : found - (PREFIX_BYTES - 1);
}

/** Above any record that the limits on a commit allow. A longer line is damage. */
const MAX_LINE_BYTES = 480 * MiB;

/** A span of the journal: one record, or damaged bytes up to where the next one starts. */
export interface JournalSpan {
  start: number;
  end: number;
  record?: JournalRecord;
}

/** Reads a journal between two offsets, the first of which is where a record starts. */
export function* scanJournal(file: DiskFile, from: number, to: number): Generator<JournalSpan> {
  let window = Buffer.allocUnsafe(Math.min(MiB, to - from));
  let rest = window.subarray(0, 0);
  for (let start = from; start < to;) {
    let length = rest.indexOf(0x0A) + 1;
    if (length === 0 && start + rest.length < to && rest.length < MAX_LINE_BYTES) {
      if (rest.length === window.length) window = Buffer.allocUnsafe(window.length * 2);
      const wanted = window.subarray(0, Math.min(window.length, to - start));
      rest = wanted.subarray(0, file.read(wanted, start));
      if (rest.length < wanted.length) to = start + rest.length;
      continue;
    }
    length ||= rest.length;
    const record = decodeRecord(rest.subarray(0, length));
    // A damaged line feed must not hide the record after it.
    if (!record) length = nextRecordStart(rest.subarray(0, length)) ?? length;
    yield { start, end: start + length, record };
    start += length;
    rest = rest.subarray(length);
  }
}

/** Whether a damaged span begins like a record. */
export function startsLikeRecord(file: DiskFile, at: number): boolean {
  const start = Buffer.alloc(18);
  file.read(start, at);
  return /^[0-9a-f]{8} \{"type":"$/.test(start.toString("latin1"));
}
