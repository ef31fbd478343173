/** Byte ranges, as in section 14 of RFC 9110. */
import { LarderError } from "../../core/errors.ts";
import { MAX_RANGES } from "../../core/limits.ts";
import { counted } from "../../core/text.ts";

export interface ByteRange {
  start: number;
  /** Exclusive. */
  end: number;
}

/** What follows the headers of an answer: text as it stands, and ranges of the file. */
export type Layout = (string | ByteRange)[];

/**
 * The ranges that a `Range` header selects, none of them overlapping. Nothing if the whole file is
 * to be sent: the header is malformed or in another unit, or the file is empty.
 */
export function selectRanges(header: string, size: number): ByteRange[] | undefined {
  if (size === 0 || !/^bytes=/i.test(header)) return undefined;
  const specs = header.slice("bytes=".length).split(",").map((spec) => spec.trim()).filter(Boolean);
  if (specs.length > MAX_RANGES) {
    throw new LarderError(
      "range-not-satisfiable",
      `The request names ${counted(specs.length, "range")}; the limit is ${MAX_RANGES}.`,
      "Ask for fewer ranges at a time.",
    );
  }
  const asked = specs.map((spec) => parseSpec(spec, size));
  if (asked.length === 0 || !asked.every((range) => range !== undefined)) return undefined;
  const ranges = asked.filter(({ start, end }) => start < end);
  if (ranges.length > 0) return withoutOverlap(ranges);
  throw new LarderError(
    "range-not-satisfiable",
    `No range asked for lies within the file, which has ${counted(size, "byte")}.`,
    "Ask for a range that starts before the end, or for the whole file.",
  );
}

/** A range that lies outside the file comes back with no bytes in it. */
function parseSpec(spec: string, size: number): ByteRange | undefined {
  const [, first, last] = /^(\d*)-(\d*)$/.exec(spec) ?? [];
  if (!first && !last) return undefined;
  if (!first) return { start: Math.max(size - Number(last), 0), end: size };
  if (last && Number(last) < Number(first)) return undefined;
  return { start: Number(first), end: last ? Math.min(Number(last) + 1, size) : size };
}

/** No request gets a byte twice. The order asked for is kept unless ranges had to be joined. */
function withoutOverlap(ranges: ByteRange[]): ByteRange[] {
  const joined: ByteRange[] = [];
  for (const range of ranges.toSorted((a, b) => a.start - b.start)) {
    const last = joined.at(-1);
    if (last && range.start < last.end) last.end = Math.max(last.end, range.end);
    else joined.push({ ...range });
  }
  return joined.length === ranges.length ? ranges : joined;
}

export function contentRange({ start, end }: ByteRange, size: number): string {
  return `bytes ${start}-${end - 1}/${size}`;
}

/** The body of a `multipart/byteranges` answer. */
export function multipartLayout(
  ranges: ByteRange[],
  file: { size: number; type: string },
  boundary: string,
): Layout {
  const parts = ranges.flatMap((range, index) => [
    `${index === 0 ? "" : "\r\n"}--${boundary}\r\nContent-Type: ${file.type}\r\n` +
    `Content-Range: ${contentRange(range, file.size)}\r\n\r\n`,
    range,
  ]);
  return [...parts, `\r\n--${boundary}--\r\n`];
}

/** In bytes. The text of a layout is ASCII. */
export function lengthOf(layout: Layout): number {
  return layout.reduce<number>(
    (sum, item) => sum + (typeof item === "string" ? item.length : item.end - item.start),
    0,
  );
}
