/** Durations and sizes, as people type and read them. What could mean two things is refused. */
import { LarderError } from "./errors.ts";
import { DAY, HOUR, MINUTE, SECOND } from "./limits.ts";
import { counted, quoted } from "./text.ts";

/** The longest first. */
const DURATION_UNITS: [name: string, spellings: RegExp, ms: number][] = [
  ["year", /^(y|yrs?|years?)$/i, 365 * DAY],
  ["month", /^(mos?|mths?|months?)$/i, 30 * DAY],
  ["week", /^(w|wks?|weeks?)$/i, 7 * DAY],
  ["day", /^(d|days?)$/i, DAY],
  ["hour", /^(h|hrs?|hours?)$/i, HOUR],
  ["minute", /^(m|mins?|minutes?)$/i, MINUTE],
  ["second", /^(s|secs?|seconds?)$/i, SECOND],
  ["millisecond", /^(ms|msecs?|milliseconds?)$/i, 1],
];
const LONGEST_DURATION = 1000 * 365 * DAY;

const AMOUNT = /\d+(?:[.,]\d+)*|\.\d+/.source;
const DURATION_TERM = new RegExp(`(${AMOUNT})\\s*([a-z]+)(?:,?\\s*and\\s+|,\\s+|\\s*)|.`, "gis");
const SIZE_PREFIX = "kilo|kibi|mega|mebi|giga|gibi|tera|tebi|peta|pebi|[kmgtp]i?";
const SIZE = new RegExp(`^(${AMOUNT})\\s*(${SIZE_PREFIX})?(?:b|bytes?)?$`, "i");
const BIT_RATE = new RegExp(`^(${AMOUNT})\\s*(${SIZE_PREFIX})?(?:bits?(?:/s|ps)?|bps)$`, "i");

function ambiguous(text: string, hint: string): LarderError {
  return new LarderError("usage", `${quoted(text)} is ambiguous.`, hint);
}

/** A comma may mark decimals or thousands. NaN if it is no number. */
function parseAmount(amount: string | undefined, text: string): number {
  if (amount === undefined) return NaN;
  if (/^[1-9]\d{0,2},\d{3}$/.test(amount)) {
    const [thousands, decimals] = ["", "."].map((mark) => Number(amount.replace(",", mark)));
    throw ambiguous(text, `Write ${thousands} or ${decimals} in place of ${amount}.`);
  }
  const isGrouped = /^[1-9]\d{0,2}(,\d{3})+(\.\d+)?$/.test(amount);
  return Number(isGrouped ? amount.replaceAll(",", "") : amount.replace(",", "."));
}

/** Milliseconds in `30s`, `10 minutes`, `7D` or `1h30m`. */
export function parseDuration(text: string): number {
  if (text.trim() === "0") return 0;
  const terms = [...text.trim().matchAll(DURATION_TERM)];
  let [total, previous] = [0, NaN];
  for (const [, amount, unit = ""] of terms) {
    // Other programs read M as months. After hours, it can only be minutes.
    if (unit === "M" && previous !== HOUR) {
      throw ambiguous(text, `Write ${amount}mo for months, or ${amount}m for minutes.`);
    }
    previous = DURATION_UNITS.find(([, spellings]) => spellings.test(unit))?.[2] ?? NaN;
    total += parseAmount(amount, text) * previous;
  }
  if (terms.length > 0 && total <= LONGEST_DURATION) return Math.round(total);
  const bare = /^\d{1,6}$/.exec(text.trim())?.[0];
  throw new LarderError(
    "usage",
    `${quoted(text)} is not a duration.`,
    bare
      ? `Add a unit, such as ${bare}s, ${bare}m, ${bare}h or ${bare}d.`
      : "Write a number and a unit, such as 30s, 10m, 2h or 7d.",
  );
}

function powerOf(prefix: string | undefined): number {
  return prefix ? "kmgtp".indexOf(prefix[0].toLowerCase()) + 1 : 0;
}

/** Bytes in `500K`, `5 MB` or `2GiB`. Every unit is a power of 1024. */
export function parseSize(text: string): number {
  const [, amount, prefix] = SIZE.exec(text.trim()) ?? [];
  return wholeBytes(parseAmount(amount, text) * 1024 ** powerOf(prefix), text);
}

/** Bytes a second in `5M`, `5MB/s` or `10Mbit`. Bits go by powers of 1000, as links are sold. */
export function parseRate(text: string): number {
  const typed = text.trim();
  if (/[KMG]b\/s(ec)?$/.test(typed)) {
    const [bytes, bits] = ["B/s", "bit/s"].map((unit) => typed.replace(/b\/s(ec)?$/, unit));
    throw ambiguous(text, `Write ${bytes} for bytes, or ${bits} for bits.`);
  }
  const [, amount, prefix = ""] = (!typed.endsWith("Bps") && BIT_RATE.exec(typed)) || [];
  if (amount === undefined) return parseSize(typed.replace(/(?<=B)ps$|\s*\/\s*s(ec(ond)?)?$/i, ""));
  const base = /i$/i.test(prefix) ? 1024 : 1000;
  return wholeBytes(parseAmount(amount, text) * base ** powerOf(prefix) / 8, text);
}

function wholeBytes(amount: number, text: string): number {
  const bytes = Math.round(amount);
  if (bytes > 0 && Number.isSafeInteger(bytes)) return bytes;
  throw new LarderError(
    "usage",
    `${quoted(text)} is not a size above zero.`,
    "Write a number and a unit, such as 500K, 5M or 2GiB.",
  );
}

/** Exact, in the longest unit that fits: `1 year`, `36 hours`. Up to a month, in days at most. */
export function durationInWords(ms: number): string {
  if (ms === 0) return "no time";
  const fits = (length: number): boolean => ms % length === 0 && (ms > 30 * DAY || length <= DAY);
  const [name, , length] = DURATION_UNITS.find(([, , length]) => fits(length))!;
  return counted(ms / length, name);
}

export function formatSize(bytes: number): string {
  if (bytes < 1024) return `${Math.round(bytes)} B`;
  const power = Math.min(Math.floor(Math.log2(bytes) / 10), 5);
  return `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB`;
}

export function formatDuration(ms: number): string {
  if (ms < 10 * SECOND) return `${(ms / SECOND).toFixed(1)} s`;
  if (ms < 2 * MINUTE) return `${Math.round(ms / SECOND)} s`;
  if (ms < 2 * HOUR) return `${Math.round(ms / MINUTE)} min`;
  if (ms < 2 * DAY) return `${Math.round(ms / HOUR)} h`;
  return `${Math.round(ms / DAY)} days`;
}
