/** What a request says, parsed at the edge. Paths come from the raw URL, never from the router. */
import { Buffer } from "node:buffer";
import * as v from "valibot";
import { unpack } from "../../core/compression.ts";
import { hasCode, LarderError } from "../../core/errors.ts";
import {
  BODY_IDLE_MS,
  KiB,
  LONG_JSON_BYTES,
  MAX_JSON_BYTES,
  MAX_JSON_VALUES,
  MINUTE,
} from "../../core/limits.ts";
import { decodePath, type TreePath } from "../../core/paths.ts";
import { printable, quoted } from "../../core/text.ts";
import { parseTimeSpan, type TimeSpan } from "../../core/typed_times.ts";
import { formatSize } from "../../core/units.ts";
import type { RouteContext } from "../route.ts";
import { unlessIdle } from "./idle.ts";

/** The URL's path as it was sent. `new URL` would resolve `..` and turn `\` into `/`. */
export function rawPath(request: Request): string {
  return /^[^/]*\/\/[^/?#]*([^?#]*)/.exec(request.url)?.[1] || "/";
}

/** The tree path that follows a route's own part of the URL, such as `/download`. */
export function pathAfter(c: RouteContext, start: string): TreePath {
  return decodePath(c.req.path.slice(start.length));
}

function rawQueryValue(c: RouteContext, name: string): string | undefined {
  const query = /\?([^#]*)/.exec(c.req.url)?.[1] ?? "";
  const pair = query.split("&").find((each) => each === name || each.startsWith(`${name}=`));
  return pair?.slice(name.length + 1);
}

/** A tree path in the query. The root if it is absent. */
export function queryPath(c: RouteContext, name: string): TreePath {
  return decodePath((rawQueryValue(c, name) ?? "").replaceAll("+", " "));
}

/** Whether the query has `name`, alone or with any value but `0` or `false`. */
export function queryFlag(c: RouteContext, name: string): boolean {
  return !["0", "false", undefined].includes(rawQueryValue(c, name));
}

/** A whole number in the query, zero or more. */
export function queryInteger(c: RouteContext, name: string): number | undefined {
  const text = rawQueryValue(c, name);
  if (text === undefined) return undefined;
  if (/^\d+$/.test(text) && Number.isSafeInteger(Number(text))) return Number(text);
  throw new LarderError(
    "bad-request",
    `The value of ${name}, ${quoted(text.slice(0, 100))}, is not a whole number.`,
    "Write it in digits alone.",
  );
}

/** A moment in the query, in milliseconds since 1970. */
export function queryTime(c: RouteContext, name: string): number | undefined {
  return queryTimeSpan(c, name)?.last;
}

/** Where a page of history ends: before a time of day, or with the end of a date. */
export function queryBefore(c: RouteContext): number | undefined {
  const span = queryTimeSpan(c, "before");
  return span && (span.last - span.first < MINUTE ? span.first : span.last);
}

function queryTimeSpan(c: RouteContext, name: string): TimeSpan | undefined {
  const text = c.req.query(name);
  if (!text) return undefined;
  try {
    // People leave the + of a zone unescaped, and it arrives as a space.
    const mended = text.replace(/^(\d{4}-.{0,20}:\d\d(?:[.,]\d+)?) (\d\d(?::?\d\d)?)$/, "$1+$2");
    return parseTimeSpan(mended, Date.now());
  } catch (error) {
    throw hasCode(error, "usage")
      ? new LarderError("bad-request", error.message, error.hint)
      : error;
  }
}

/** Whether a browser will show the answer to a person. */
export function wantsPage(c: RouteContext): boolean {
  return c.req.header("accept")?.includes("text/html") ?? false;
}

/** The error for a body that is over its limit. */
export function bodyTooLarge(limit: number): LarderError {
  return new LarderError(
    "too-large",
    `The request's body is over the limit of ${formatSize(limit)}.`,
    "Send it in smaller pieces.",
  );
}

/** The error for a body that ended before its time. */
export function bodyCutOff(cause: unknown): LarderError {
  if (hasCode(cause, "timeout", "unavailable")) return cause;
  return new LarderError(
    "bad-request",
    "The request's body was cut off.",
    "Send it again. Nothing of it was kept.",
    { cause },
  );
}

/** How far a request's body has come. */
export interface Arrival {
  received: number;
  isReceiving: boolean;
  /** When the request, or the last of its body, came in. */
  at: number;
  /** How long the body may pause. */
  idleMs: number;
  /** Waits until this request may hold more than `LONG_JSON_BYTES`. */
  awaitTurn?(): Promise<void>;
}

const arrivals = new WeakMap<RouteContext, Arrival>();

export function arrivalOf(c: RouteContext): Arrival {
  if (!arrivals.has(c)) {
    arrivals.set(c, {
      received: 0,
      isReceiving: false,
      at: performance.now(),
      idleMs: BODY_IDLE_MS,
    });
  }
  return arrivals.get(c)!;
}

/** Runs `read`, which reads the body and reports each piece's length. */
export async function receiving<Body>(
  c: RouteContext,
  read: (arrived: (bytes: number) => void) => Promise<Body>,
): Promise<Body> {
  const arrival = arrivalOf(c);
  // An open route has no caller to revoke.
  const revoked: AbortSignal | undefined = c.var.revoked;
  arrival.isReceiving = true;
  try {
    const body = await unlessIdle(arrival.idleMs, (moved) =>
      read((bytes) => {
        moved();
        revoked?.throwIfAborted();
        arrival.received += bytes;
      }));
    revoked?.throwIfAborted();
    return body;
  } catch (error) {
    revoked?.throwIfAborted();
    throw bodyCutOff(error);
  } finally {
    arrival.isReceiving = false;
    arrival.at = performance.now();
  }
}

/** A body this short is read in one call, which is faster but shows no progress. */
const SHORT_BODY_BYTES = 16 * KiB;

/** Whether the headers prove that the body takes next to no memory. */
export function hasShortBody(c: RouteContext): boolean {
  if (c.req.header("transfer-encoding") || c.req.header("content-encoding")) return false;
  const declared = c.req.header("content-length");
  return declared === undefined ? c.req.raw.body === null : Number(declared) <= SHORT_BODY_BYTES;
}

/** A whole body of at most `limit` bytes. */
export async function readBody(c: RouteContext, limit: number): Promise<Uint8Array> {
  const declared = c.req.header("transfer-encoding") ? NaN : Number(c.req.header("content-length"));
  if (declared > limit) throw bodyTooLarge(limit);
  const body = await receiving(c, async (arrived) => {
    if (declared <= SHORT_BODY_BYTES) return c.req.raw.bytes();
    const pieces: Uint8Array[] = [];
    let length = 0;
    for await (const piece of c.req.raw.body?.values({ preventCancel: true }) ?? []) {
      if ((length += piece.length) > limit) return undefined;
      if (length > LONG_JSON_BYTES) await arrivalOf(c).awaitTurn?.();
      pieces.push(piece);
      arrived(piece.length);
    }
    return Buffer.concat(pieces);
  });
  if (body === undefined) throw bodyTooLarge(limit);
  return body;
}

/** A body without its `Content-Encoding`, in `into` if that is given and it had one. */
export async function decoded(
  c: RouteContext,
  body: Uint8Array,
  limit: number,
  into?: Uint8Array,
): Promise<Uint8Array> {
  const coding = c.req.header("content-encoding")?.toLowerCase() || "identity";
  if (coding === "identity") return body;
  if (coding !== "zstd") {
    throw new LarderError(
      "bad-request",
      `The server cannot unpack the Content-Encoding ${quoted(coding.slice(0, 100))}.`,
      "Use zstd, or none.",
    );
  }
  if (!into && limit > LONG_JSON_BYTES) {
    const short = await unpack(body, LONG_JSON_BYTES);
    if (short) return short;
    await arrivalOf(c).awaitTurn?.();
  }
  const unpacked = await unpack(body, limit, into);
  if (unpacked) return unpacked;
  throw new LarderError(
    "too-large",
    `The request's body unpacks to over the limit of ${formatSize(limit)}.`,
    "Send it in smaller pieces.",
  );
}

/** Counts commas and opening brackets outside strings, which is about one for each value. */
function requireFewValues(json: Uint8Array): void {
  if (json.length <= MAX_JSON_VALUES) return;
  let values = 0;
  for (let at = 0, inString = false; at < json.length && values <= MAX_JSON_VALUES; at++) {
    const byte = json[at];
    if (byte === QUOTE) inString = !inString;
    else if (byte === BACKSLASH) at++;
    else if (!inString && (byte === COMMA || byte === BRACKET || byte === BRACE)) values++;
  }
  if (values <= MAX_JSON_VALUES) return;
  throw new LarderError(
    "too-large",
    `The request's body is over the limit of ${MAX_JSON_VALUES} JSON values.`,
    "Send it in smaller pieces.",
  );
}

const [QUOTE, BACKSLASH, COMMA, BRACKET, BRACE] = Buffer.from('"\\,[{');
const strictUtf8 = new TextDecoder("utf-8", { fatal: true });

/** A JSON body that fits the schema. */
export async function readJson<Schema extends v.GenericSchema>(
  c: RouteContext,
  schema: Schema,
  limit = MAX_JSON_BYTES,
): Promise<v.InferOutput<Schema>> {
  const body = await decoded(c, await readBody(c, limit), limit);
  requireFewValues(body);
  let value: unknown;
  try {
    value = JSON.parse(strictUtf8.decode(body));
  } catch {
    throw new LarderError("bad-request", "The request's body is not JSON.", "Send JSON in UTF-8.");
  }
  const result = v.safeParse(schema, value, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  throw new LarderError(
    "bad-request",
    `The request is wrong at ${v.getDotPath(issue) ?? "its top"}: ${
      printable(issue.message.slice(0, 200))
    }.`,
    "Use a client that is no newer than the server, or see docs/api.md.",
  );
}
