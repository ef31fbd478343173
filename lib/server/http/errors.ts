/** How an error looks over HTTP: JSON for a program, a page for a browser. */
import type { ContentfulStatusCode } from "hono/utils/http-status";
import { type ErrorCode, LarderError } from "../../core/errors.ts";
import { explainCorruption } from "../../store/catalog/integrity.ts";
import { errorPage } from "../../web/pages/error.ts";
import { signInPage } from "../../web/pages/sign_in.ts";
import type { RouteContext } from "../route.ts";
import { pageResponse } from "./page.ts";
import { wantsPage } from "./request.ts";

const STATUS: Record<ErrorCode, ContentfulStatusCode> = {
  "usage": 400,
  "bad-request": 400,
  "https-required": 400,
  "bad-path": 400,
  "bad-chunk": 400,
  "unauthorized": 401,
  "forbidden": 403,
  "not-found": 404,
  "method-not-allowed": 405,
  "timeout": 408,
  "conflict": 409,
  "webhook-failed": 424,
  "folder-taken": 409,
  "chunks-missing": 409,
  "precondition-failed": 412,
  "too-large": 413,
  "over-quota": 413,
  "type-not-allowed": 415,
  "range-not-satisfiable": 416,
  "too-many-failures": 429,
  "damaged": 500,
  "disk-error": 500,
  "newer-format": 500,
  "local-file": 500,
  "command-failed": 500,
  "internal": 500,
  "server-too-old": 501,
  "unreachable": 502,
  "unavailable": 503,
  "cold-store": 503,
  "mirror": 503,
  "wrong-key": 503,
  "locked": 503,
  "interrupted": 503,
  "disk-full": 507,
};

/** The cause of an unforeseen error goes to the log alone: it may tell of the server's insides. */
const UNFORESEEN = new LarderError(
  "internal",
  "The server met an error that it did not expect.",
  "Try again. The server's log has the cause.",
);

export function errorResponse(c: RouteContext, thrown: unknown): Response | Promise<Response> {
  const error = thrown instanceof LarderError ? thrown : explainCorruption(thrown) ?? UNFORESEEN;
  const status = STATUS[error.code];
  if (status === 503) c.header("Retry-After", "1");
  if (status === 408) c.header("Connection", "close");
  if (status === 401) c.header("WWW-Authenticate", challenge(c));
  if (!wantsPage(c)) return c.json(error.toJSON(), status);
  const { base } = c.var;
  if (status !== 401) return pageResponse(c, errorPage(base, error), status);
  const next = c.req.raw.method === "GET" ? c.req.path + c.req.url.replace(/^[^?]*/, "") : "/";
  return pageResponse(c, signInPage({ base, next }), status);
}

/** Programs such as wget send a password only when asked for Basic. A browser would open a dialog. */
function challenge(c: RouteContext): string {
  const isBrowser = wantsPage(c) || c.req.header("sec-fetch-site") !== undefined;
  return `${isBrowser ? "" : 'Basic realm="Larder", '}Bearer realm="Larder"`;
}
