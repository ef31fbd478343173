/** Conditional GET and HEAD, as in section 13 of RFC 9110. */
import { SECOND } from "../../core/limits.ts";

/** What tells one version of a path from the others. */
export interface Validators {
  /** Strong, with its quotes. */
  etag: string;
  /** Milliseconds since 1970. */
  modified: number;
  /** An earlier version dates from the same second, so an HTTP date cannot tell the two apart. */
  sharesSecond: boolean;
}

export type Verdict = "proceed" | "not-modified" | "failed";

/** Weighs all conditions but `If-Range`, in the order of section 13.2.2. */
export function checkConditions(headers: Headers, current: Validators): Verdict {
  const ifMatch = headers.get("If-Match");
  const failed = ifMatch === null
    ? changedSince(headers.get("If-Unmodified-Since"), current) === true
    : !listsAny(ifMatch, [current.etag]);
  if (failed) return "failed";

  const ifNoneMatch = headers.get("If-None-Match");
  const unchanged = ifNoneMatch === null
    ? changedSince(headers.get("If-Modified-Since"), current) === false
    : listsAny(ifNoneMatch, [current.etag, `W/${current.etag}`]);
  return unchanged ? "not-modified" : "proceed";
}

/** Whether `If-Range`, if there is one, proves that the client holds part of this very content. */
export function allowsRange(headers: Headers, current: Validators): boolean {
  const ifRange = headers.get("If-Range");
  if (ifRange === null || ifRange === current.etag) return true;
  return !current.sharesSecond && parseHttpDate(ifRange) === startOfSecond(current.modified);
}

function listsAny(header: string, etags: string[]): boolean {
  if (header === "*") return true;
  return header.match(/(?:W\/)?"[^"]*"/g)?.some((etag) => etags.includes(etag)) ?? false;
}

/** Nothing if there is no valid date, which makes the condition void. */
function changedSince(header: string | null, current: Validators): boolean | undefined {
  const date = header === null ? undefined : parseHttpDate(header);
  if (date === undefined) return undefined;
  const second = startOfSecond(current.modified);
  return second > date || (second === date && current.sharesSecond);
}

export function startOfSecond(moment: number): number {
  return Math.floor(moment / SECOND) * SECOND;
}

const DATE_FORMS = [
  /^\w{3}, (?<day>\d\d) (?<month>\w{3}) (?<year>\d{4}) (?<time>\d\d:\d\d:\d\d) GMT$/,
  /^\w{3,6}day, (?<day>\d\d)-(?<month>\w{3})-(?<year>\d\d) (?<time>\d\d:\d\d:\d\d) GMT$/,
  /^\w{3} (?<month>\w{3}) (?<day>[ \d]\d) (?<time>\d\d:\d\d:\d\d) (?<year>\d{4})$/,
];

/** Reads the three forms of section 5.6.7. `Date.parse` alone finds a date in almost any text. */
export function parseHttpDate(text: string, now = Date.now()): number | undefined {
  const fields = DATE_FORMS.map((form) => form.exec(text)?.groups).find(Boolean);
  if (!fields) return undefined;
  const year = fields.year.length === 2 ? fullYear(Number(fields.year), now) : fields.year;
  const plain = `${fields.day.replace(" ", "0")} ${fields.month} ${year} ${fields.time} GMT`;
  const date = new Date(plain);
  // A day or month that does not exist reads back as another.
  return date.toUTCString().endsWith(plain) ? date.getTime() : undefined;
}

/** The latest year with these last digits that is at most 50 years ahead. */
function fullYear(digits: number, now: number): number {
  const latest = new Date(now).getUTCFullYear() + 50;
  return latest - (latest - digits) % 100;
}
