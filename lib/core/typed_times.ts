/**
 * Moments as people type them. A typed time is a span as long as its last unit: a day, a minute, a
 * second. To look at the past, Larder takes the span's end, which includes all that was backed up in it.
 */
import { parse as parseWords, type ParsedResult } from "chrono-node/en";
import { LarderError } from "./errors.ts";
import { MINUTE, SECOND } from "./limits.ts";
import { quoted } from "./text.ts";
import { isoTime } from "./times.ts";
import { parseDuration } from "./units.ts";

/** Both ends belong to it, in milliseconds since 1970. */
export interface TimeSpan {
  first: number;
  last: number;
}

/** Far longer than any time, and short enough for the patterns to be quick. */
const MAX_TIME_LENGTH = 100;
const ISO = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d)?([.,]\d+)? ?(Z|[+-]\d\d(?::?\d\d)?)?)?$/i;
const NUMERIC_DATE = /(?<![\d:./-])(\d\d?)([./-])(\d\d?)(?:\2(\d{4}|\d\d))?(?![\d:/-])/;

/** The end of the span. `now` is what relative times count from, and local ones are in this zone. */
export function parseTime(text: string, now: number): number {
  return parseTimeSpan(text, now).last;
}

export function parseTimeSpan(text: string, now: number): TimeSpan {
  // Browsers put no-break spaces into times.
  const typed = text.replace(/\s+/g, " ").trim();
  const span = typed.length > MAX_TIME_LENGTH
    ? undefined
    : ISO.test(typed)
    ? isoSpan(typed)
    : countedBack(typed, now) ?? spanInWords(withIsoDate(typed), now);
  if (span && !Number.isNaN(new Date(span.last).getTime())) return span;
  throw new LarderError(
    "usage",
    `${quoted(text.slice(0, MAX_TIME_LENGTH))} is not a time.`,
    'Write it like yesterday, "2h ago", "monday 14:00", 2026-03-14 or "2026-03-14 15:30".',
  );
}

/** Whether it is ISO 8601, in which nothing depends on the present or is open to doubt. */
export function isIsoTime(text: string): boolean {
  return ISO.test(text.trim());
}

function spanFrom(first: number, length: number): TimeSpan {
  return { first, last: first + length - 1 };
}

/** A day is not always 24 hours long. */
function localSpan(first: Date, next: Date): TimeSpan {
  return { first: first.getTime(), last: next.getTime() - 1 };
}

function dayOf(date: Date): TimeSpan {
  const [year, month, day] = [date.getFullYear(), date.getMonth(), date.getDate()];
  return localSpan(new Date(year, month, day), new Date(year, month, day + 1));
}

/** On Monday. */
function weekStart(now: number): number {
  const date = new Date(now);
  date.setDate(date.getDate() - (date.getDay() + 6) % 7);
  return dayOf(date).first;
}

function isoSpan(typed: string): TimeSpan | undefined {
  const [, date, minutes, seconds = "", fraction = "", zone = ""] = ISO.exec(typed)!;
  // `Date.parse` turns 30 February into a day in March.
  if (!isoTime(Date.parse(date) || 0).startsWith(date) || (fraction && !seconds)) return undefined;
  if (!minutes) return dayOf(new Date(`${date}T12:00`));
  const offset = zone.length === 3 ? `${zone}:00` : zone.toUpperCase();
  const first = Date.parse(`${date}T${minutes}${seconds}${fraction.replace(",", ".")}${offset}`);
  return spanFrom(first, fraction ? 1 : seconds ? SECOND : MINUTE);
}

function countedBack(typed: string, now: number): TimeSpan | undefined {
  if (/^now$/i.test(typed)) return spanFrom(now, 1);
  const [, duration] = /^([\d.].*?) ?ago$/i.exec(typed) ?? [];
  return duration ? spanFrom(now - parseDuration(duration), 1) : undefined;
}

/** The library would guess which number is the month. With dots it is always the second. */
function withIsoDate(typed: string): string {
  return typed.replace(NUMERIC_DATE, (found, a: string, mark: string, b: string, year?: string) => {
    if (mark !== "/" && !year) return found;
    const [one, two] = [a, b].map((part) => part.padStart(2, "0"));
    const fullYear = year?.padStart(4, "20");
    if (mark !== "." && one !== two && Number(a) <= 12 && Number(b) <= 12) {
      const start = fullYear ?? "YYYY";
      throw new LarderError(
        "usage",
        `${quoted(found)} is ambiguous: either number could be the month.`,
        `Write ${start}-${one}-${two} or ${start}-${two}-${one}, which has the month in the middle.`,
      );
    }
    const [day, month] = mark === "." || Number(a) > 12 ? [one, two] : [two, one];
    // A month above 12 must not be taken for the day after all.
    if (Number(month) > 12) return "?";
    return fullYear ? `${fullYear}-${month}-${day}` : `${month}/${day}`;
  });
}

function spanInWords(typed: string, now: number): TimeSpan | undefined {
  const text = typed.replace(/^last night$/i, "yesterday evening");
  const [found] = parseWords(text, new Date(now));
  // A part that is not understood may be the one that matters.
  if (found?.text.length !== text.length || found.end) return undefined;
  const parts = found.start;
  const date = parts.date();
  const span = spanAround(date, parts, text);
  // The library takes the nearest Monday, 14:00 or December. A backup has only the past ones.
  const isWeekday = parts.isCertain("weekday") && !parts.isCertain("month");
  if (parts.isCertain("year") || (isWeekday ? /\bnext\b/i : /\b(next|this)\b/i).test(text)) {
    return span;
  }
  const latest = isWeekday && /\blast week\b/i.test(text) ? weekStart(now) : now;
  if ((isWeekday ? span.last : span.first) <= latest) return span;
  if (parts.isCertain("month")) date.setFullYear(date.getFullYear() - 1);
  else date.setDate(date.getDate() - (isWeekday ? 7 : 1));
  return spanAround(date, parts, text);
}

/** As long as the smallest unit that was typed. */
function spanAround(date: Date, parts: ParsedResult["start"], text: string): TimeSpan {
  const moment = date.getTime();
  if (/ago$/i.test(text) || parts.isCertain("millisecond")) return spanFrom(moment, 1);
  if (parts.isCertain("second")) return spanFrom(moment - date.getMilliseconds(), SECOND);
  if (parts.isCertain("hour") || /morning|noon|evening|night/i.test(text)) {
    return spanFrom(moment - moment % MINUTE, MINUTE);
  }
  // "Last month" is a month ago, and "December" is all of it.
  const isMonth = parts.isCertain("month") && !parts.isCertain("day") && !/^last /i.test(text);
  if (!isMonth) return dayOf(date);
  const [year, month] = [date.getFullYear(), date.getMonth()];
  return localSpan(new Date(year, month), new Date(year, month + 1));
}
