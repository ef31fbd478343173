import { Buffer } from "node:buffer";
import { MiB } from "../../core/limits.ts";
import type { DiskFile } from "../disk.ts";
import { decodeRecord, type JournalRecord, nextRecordStart } from "./records.ts";

/** Above any record that the limits on a commit allow. A longer line is damage. */
const MAX_LINE_BYTES = 480 * MiB;

/** A stretch of the journal: one record, or damaged bytes up to where the next one starts. */
export interface Stretch {
  start: number;
  end: number;
  record?: JournalRecord;
}

/** Reads a journal between two offsets, the first of which is where a record starts. */
export function* scanJournal(file: DiskFile, from: number, to: number): Generator<Stretch> {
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

/** Whether a damaged stretch begins like a record. */
export function startsLikeRecord(file: DiskFile, at: number): boolean {
  const start = Buffer.alloc(18);
  file.read(start, at);
  return /^[0-9a-f]{8} \{"type":"$/.test(start.toString("latin1"));
}
