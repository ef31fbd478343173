import { LarderError } from "../../core/errors.ts";
import type { RouteContext } from "../route.ts";

/** Refuses a change that a page of another origin asked for. Programs send neither header. */
export function refuseCrossSite(c: RouteContext): void {
  if (["GET", "HEAD"].includes(c.req.raw.method) || !isCrossSite(c)) return;
  throw new LarderError(
    "forbidden",
    "This request came from a page of another site.",
    "Open Larder's own page and try again there.",
  );
}

function isCrossSite(c: RouteContext): boolean {
  const site = c.req.header("sec-fetch-site");
  if (site !== undefined) return site !== "same-origin" && site !== "none";
  // Browsers leave that header out over plain HTTP, except on loopback.
  const origin = c.req.header("origin");
  if (origin === undefined || origin === c.var.publicOrigin) return false;
  const host = URL.parse(origin)?.host;
  return host === undefined || host !== URL.parse(c.req.url)?.host;
}
