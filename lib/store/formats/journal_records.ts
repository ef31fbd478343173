/**
 * The journal's records, and its lines: a CRC-32 in hex, a space, JSON, a line feed.
 *
 * Like all of this folder, it turns bytes into values and back, and knows nothing of the catalog.
 * docs/format.md describes each format for people who write their own reader.
 */
import { Buffer } from "node:buffer";
import { crc32 } from "node:zlib";
import * as v from "valibot";
import { CHUNK_ID_PATTERN, type ChunkRef } from "../../core/chunks.ts";
import { KiB, MiB } from "../../core/limits.ts";
import { attributeSchemas, KINDS } from "../../core/metadata.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Alert } from "../../core/protocol.ts";
import { ROLES } from "../../core/tokens.ts";
import type { DiskFile } from "../../system/disk.ts";
import { readOrZeros } from "../base/disk.ts";
import { FORMATS } from "../base/format_numbers.ts";
import { isOneBit, repairOneByte } from "./crc_repair.ts";

const whole = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const time = v.pipe(v.number(), v.minValue(-8.64e15), v.maxValue(8.64e15));
const text = v.string();
const path = v.custom<TreePath>((value) => typeof value === "string");
const sha256 = v.pipe(text, v.regex(CHUNK_ID_PATTERN));
const chunks = v.array(v.tuple([sha256, whole])) as unknown as v.GenericSchema<ChunkRef[]>;
const integer = v.pipe(v.number(), v.safeInteger());
const labelSpans = v.array(v.tuple([time, integer]));
const folderTimes = v.optional(v.array(v.tuple([path, time])));

const VERSION = v.object({
  id: whole,
  path: v.pipe(path, v.check((value) => value !== "")),
  kind: v.picklist(KINDS),
  mtime: time,
  // Without the API's limits, so that lowering one never makes a journal look damaged.
  ...attributeSchemas(({ type }) => v.optional({ integer: whole, text, flag: v.boolean() }[type])),
  /** The whole file's, drafts included. */
  size: v.optional(whole),
  /** Only where drafts hold a part of the chunk list. Otherwise it follows from `chunks`. */
  etag: v.optional(sha256),
  /** The end of the chunk list. */
  chunks: v.optional(chunks),
});

/** Each type of record, with its fields besides `type` and `time`, which is its stamp. */
const RECORDS = {
  /** The first line of a journal. */
  journal: v.object({
    format: whole,
    store: text,
    /** No version id below this is given out again, even if its version is gone. */
    nextVersion: whole,
    /** Long stretches in which nothing was recorded, from the journals before this one. */
    gaps: v.optional(v.array(v.tuple([time, time]))),
  }),
  commit: v.object({
    key: v.optional(text),
    /** Only in a compacted journal: the folder's head before this commit, to answer a repeat. */
    previousHead: v.optional(whole),
    /** The synced folder whose pass this belongs to. */
    folder: v.optional(path),
    versions: v.array(VERSION),
  }),
  /** A piece of a long chunk list, under the id that its version will have. */
  draft: v.object({ key: text, version: whole, offset: whole, chunks }),
  /** A draft that will never become a version. */
  abandon: v.object({ version: whole }),
  /** Gives a subtree to one folder on one computer, and ends any claim that overlaps it. */
  claim: v.object({
    path,
    owner: text,
    host: text,
    source: text,
    /** The folder is no longer backed up, so its silence is no fault. */
    retired: v.optional(v.boolean()),
  }),
  /** `gaps` has each path at which it is no state that the folder had, with the reason. */
  point: v.object({
    folder: path,
    gaps: v.optional(v.array(v.tuple([path, text]))),
    /** It is the way back from a restore in place, and is held from its own time on. */
    held: v.optional(v.boolean()),
  }),
  /** `hash` is the SHA-256 of the secret, and `id` the start of that. */
  token: v.object({
    id: text,
    hash: sha256,
    name: text,
    role: v.picklist(ROLES),
    prefix: path,
    quota: v.optional(whole),
  }),
  revoke: v.object({ name: text }),
  /** `point` is the restore point's time. A note of null takes the pin away. */
  pin: v.object({ folder: path, point: time, note: v.nullable(text) }),
  prune: v.object({
    points: folderTimes,
    /** Before this moment, only the folder's restore points are whole. The root stands for uploads. */
    thinned: folderTimes,
    versions: v.optional(v.array(whole)),
    /** Part of a purge of this path, which also ends the claims and restore points within it. */
    purging: v.optional(path),
    /** Restore points that the guard keeps for a while, each with the first loss after it. */
    held: v.optional(v.array(v.tuple([path, time, time]))),
  }),
  /** From now on, the time of each stamp follows from these spans. See journal/clock.ts. */
  clock: v.object({
    spans: labelSpans,
    /** Each was replaced at the stamp `since`, and may return up to the stamp `until`. */
    alternatives: v.array(
      v.object({ spans: labelSpans, since: time, until: integer, slack: integer }),
    ),
    /** The clock has not been set since this stamp. */
    unsetSince: v.optional(time),
  }),
  /** An alert as it now stands. One that is closed, and owed to nobody, is gone. */
  alert: v.object({
    alert: v.looseObject({ id: text, type: text, text, since: text }) as unknown as v.GenericSchema<
      Alert
    >,
    /** A dismissed alert is kept while its cause lasts, so that it is not raised again. */
    state: v.picklist(["open", "dismissed", "closed"]),
    /** Until the webhook has taken it: the tries so far, and when the next is due. */
    unsent: v.optional(v.object({ tries: whole, due: time })),
    /** For a mass change: the restore point before it, and how many files were lost of how many. */
    loss: v.optional(v.object({ point: time, began: time, lost: whole, files: whole })),
  }),
  /** A folder's changes up to this stamp belong to a mass change that has been reported. */
  reported: v.object({ folder: path, until: time }),
};

type RecordType = keyof typeof RECORDS;
/** What a writer gives for a record of some type. */
export type RecordFields<Type extends RecordType = RecordType> = Type extends unknown
  ? { type: Type } & v.InferOutput<typeof RECORDS[Type]>
  : never;
export type JournalRecord<Type extends RecordType = RecordType> = RecordFields<Type> & {
  time: number;
};
export type ClockState = Omit<RecordFields<"clock">, "type">;
export type StoredAlert = Omit<RecordFields<"alert">, "type">;
export type VersionRecord = v.InferOutput<typeof VERSION>;
export type Records = Iterable<JournalRecord> | AsyncIterable<JournalRecord>;

const ANY_RECORD = v.object({ type: text, time });

/**
 * A checksum shows that a line is as it was written, not that Larder wrote it. A type that is not
 * listed passes, so that it is taken for a newer format and not for damage.
 */
function hasRecordShape(value: unknown): boolean {
  if (!v.is(ANY_RECORD, value)) return false;
  return !Object.hasOwn(RECORDS, value.type) || v.is(RECORDS[value.type as RecordType], value);
}

export function headerRecord(
  store: string,
  time: number,
  nextVersion: number,
): JournalRecord<"journal"> {
  return { type: "journal", time, format: FORMATS.journal, store, nextVersion };
}

/** How far a journal, or a copy or index of it, reaches. Compacting starts the next generation. */
export interface JournalExtent {
  generation: number;
  size: number;
}

export function isBehind(one: JournalExtent | undefined, other: JournalExtent): boolean {
  if (!one) return true;
  return one.generation === other.generation
    ? one.size < other.size
    : one.generation < other.generation;
}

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
function decodeRecord(line: Buffer): JournalRecord | undefined {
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
function nextRecordStart(bytes: Buffer): number | undefined {
  const found = bytes.indexOf(RECORD_START, PREFIX_BYTES);
  return found < 0 ? undefined : found - (PREFIX_BYTES - 1);
}

/** Above any record that the limits on a commit allow. A longer line is damage. */
const MAX_LINE_BYTES = 480 * MiB;

/** A part of the journal: one record, or damaged bytes up to where the next one starts. */
export interface JournalSpan {
  start: number;
  end: number;
  record?: JournalRecord;
  /** The file has one bit of the record wrong. */
  isRepaired?: boolean;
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
    const line = rest.subarray(0, length);
    const record = decodeRecord(line);
    const span = record ? { start, end: start + length, record } : badSpan(file, start, line, to);
    yield span;
    rest = rest.subarray(span.end - start);
    start = span.end;
  }
}

/** For a part of a journal that is at hand. */
export function scanBytes(bytes: Uint8Array): Generator<JournalSpan> {
  const read = (into: Uint8Array, at: number): number => {
    const part = bytes.subarray(at, at + into.length);
    into.set(part);
    return part.length;
  };
  return scanJournal({ read, size: () => bytes.length } as DiskFile, 0, bytes.length);
}

/** `line` reaches up to the first line feed, which a flipped bit may have made or hidden. */
function badSpan(file: DiskFile, start: number, line: Buffer, to: number): JournalSpan {
  const own = line.subarray(0, nextRecordStart(line));
  function* candidates(): Generator<Buffer> {
    yield own;
    if (own.length < line.length) yield line;
    // Its own line feed may be the wrong byte, with a torn record after it.
    for (let at = own.indexOf("}"), left = 16; at >= 0 && left > 0; at = own.indexOf("}", at + 1)) {
      if (at + 2 < own.length && isOneBit(own[at + 1] ^ 0x0A) && left--) {
        yield own.subarray(0, at + 2);
      }
    }
    const end = start + line.length;
    if (end < to && !startsLikeRecord(file, end)) {
      yield Buffer.concat([line, lineAt(file, end, to)]);
    }
  }
  for (const candidate of candidates()) {
    const record = repairRecord(candidate);
    if (record) return { start, end: start + candidate.length, record, isRepaired: true };
  }
  return { start, end: start + own.length };
}

function lineAt(file: DiskFile, start: number, to: number): Buffer {
  const most = Math.min(to - start, MAX_LINE_BYTES);
  for (let length = Math.min(KiB, most);; length = Math.min(4 * length, most)) {
    const bytes = Buffer.alloc(length);
    readOrZeros(file, bytes, start);
    const end = bytes.indexOf(0x0A) + 1;
    if (end > 0 || length === most) return bytes.subarray(0, end || length);
  }
}

/** The record in a line that is wrong by one bit. With more, a CRC-32 could name the wrong place. */
function repairRecord(damaged: Buffer): JournalRecord | undefined {
  if (damaged.length <= PREFIX_BYTES + 1) return undefined;
  const line = Buffer.from(damaged);
  const json = line.subarray(PREFIX_BYTES, -1);
  line.write(`${checksum(json)} `);
  line[line.length - 1] = 0x0A;
  const wrong = [...Array(PREFIX_BYTES).keys(), line.length - 1]
    .map((at) => line[at] ^ damaged[at]).filter((mask) => mask !== 0);
  if (wrong.length === 1 && isOneBit(wrong[0])) return decodeRecord(line);
  damaged.copy(line);
  const stated = line.toString("latin1", 0, PREFIX_BYTES);
  if (!/^[0-9a-f]{8} $/.test(stated)) return undefined;
  repairOneByte(json, parseInt(stated, 16), isOneBit);
  return decodeRecord(line);
}

/** Whether a damaged span begins like a record. */
export function startsLikeRecord(file: DiskFile, at: number): boolean {
  const start = Buffer.alloc(18);
  readOrZeros(file, start, at);
  return /^[0-9a-f]{8} \{"type":"$/.test(start.toString("latin1"));
}
