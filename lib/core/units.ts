/** Durations, sizes and moments, as people type and read them. */
import { LarderError } from "./errors.ts";
import { DAY, HOUR, MINUTE, SECOND } from "./limits.ts";
import { quoted } from "./text.ts";

const DURATION_UNITS: [RegExp, number][] = [
  [/^ms$/, 1],
  [/^(s|secs?|seconds?)$/, SECOND],
  [/^(m|mins?|minutes?)$/, MINUTE],
  [/^(h|hours?)$/, HOUR],
  [/^(d|days?)$/, DAY],
  [/^(w|weeks?)$/, 7 * DAY],
  [/^(mo|months?)$/, 30 * DAY],
  [/^(y|years?)$/, 365 * DAY],
];

/** Milliseconds in `30s`, `10m`, `7d` or `1h30m`. */
export function parseDuration(text: string): number {
  const terms = [...text.trim().matchAll(/(\d+(?:\.\d+)?)\s*([a-z]+)\s*|./gs)];
  const total = terms.reduce((sum, [, amount, unit = ""]) => {
    return sum + Number(amount) * (DURATION_UNITS.find(([name]) => name.test(unit))?.[1] ?? NaN);
  }, 0);
  if (text.trim() === "0") return 0;
  if (terms.length > 0 && total <= 1000 * 365 * DAY) return Math.round(total);
  throw new LarderError(
    "usage",
    `${quoted(text)} is not a duration.`,
    "Write a number and a unit, such as 30s, 10m, 2h or 7d.",
  );
}

/** Bytes in `500K`, `5M` or `2GiB`. Every unit is a power of 1024. */
export function parseSize(text: string): number {
  const [, amount, unit] = /^(\d+(?:\.\d+)?)\s*(?:([kmgtp])i?)?b?$/i.exec(text.trim()) ?? [];
  const power = unit ? "kmgtp".indexOf(unit.toLowerCase()) + 1 : 0;
  const bytes = Math.round(Number(amount) * 1024 ** power);
  if (bytes > 0 && Number.isSafeInteger(bytes)) return bytes;
  throw new LarderError(
    "usage",
    `${quoted(text)} is not a size above zero.`,
    "Write a number and a unit, such as 500K, 5M or 2GiB.",
  );
}

const DATE_TIME =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(Z|[+-]\d\d(?::?\d\d)?)?)?$/i;

/**
 * A moment in milliseconds since 1970, from ISO 8601, a local date with or without a time, or
 * `2h ago`. A date alone means the end of that day, so it includes all that was backed up on it.
 */
export function parseTime(text: string, now: number): number {
  const ago = /^(.+?)\s*ago$/.exec(text.trim());
  if (ago) return now - parseDuration(ago[1]);
  if (text.trim() === "now") return now;
  const [, date, time = "23:59:59.999", zone = ""] = DATE_TIME.exec(text.trim()) ?? [];
  const offset = zone.length === 3 ? `${zone}:00` : zone.toUpperCase();
  const moment = Date.parse(`${date}T${time.replace(",", ".")}${offset}`);
  // `Date.parse` turns 30 February into a day in March.
  if (!Number.isNaN(moment) && isoTime(Date.parse(date)).startsWith(date)) return moment;
  throw new LarderError(
    "usage",
    `${quoted(text)} is not a time.`,
    'Write it like 2026-03-14, "2026-03-14 15:30", 2026-03-14T15:30:00Z or "2h ago".',
  );
}

export function isoTime(moment: number): string {
  return new Date(moment).toISOString();
}

/** `2026-03-14 15:30:00` in this machine's zone, a form that `parseTime` reads back. */
export function formatLocalTime(moment: number | string): string {
  const date = new Date(moment);
  return isoTime(date.getTime() - date.getTimezoneOffset() * MINUTE).slice(0, -5).replace("T", " ");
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
