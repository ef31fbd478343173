/** The address by which people reach a server behind a proxy. Forwarded headers are never read. */
import { LarderError } from "../core/errors.ts";
import { quoted } from "../core/text.ts";
import type { Route, RouteContext } from "./route.ts";

export interface PublicUrl {
  /** Like `https://example.com`. */
  origin: string;
  /** Empty, or like `/larder`. */
  base: string;
}

/** Nothing that a proxy might escape differently, or that would end a cookie's path. */
const PLAIN_SUB_PATH = /^(\/[\w.~-]+)*$/;

export function parsePublicUrl(text: string): PublicUrl {
  const url = URL.parse(text.trim());
  if (!url || !/^https?:$/.test(url.protocol)) {
    throw badUrl(`${quoted(text)} is not an http or https URL.`);
  }
  if (url.username || url.password || url.search || url.hash) {
    throw badUrl("The URL may not have a user, a password, a query or a fragment.");
  }
  const base = url.pathname.replace(/\/+$/, "");
  if (PLAIN_SUB_PATH.test(base)) return { origin: url.origin, base };
  throw badUrl(`Each name in ${quoted(base)} must be made of letters, digits and . _ ~ - alone.`);
}

function badUrl(message: string): LarderError {
  return new LarderError("usage", message, "Write it like https://example.com/larder.");
}

/** With a sub-path named like a route, nobody could tell whether the proxy had stripped it. */
export function requireDistinctBase(base: string, routes: Route[]): void {
  const name = base.split("/")[1];
  if (!name || !routes.some(({ path }) => path.split("/")[1] === name)) return;
  throw badUrl(`--public-url: the sub-path begins with /${name}, which is a route of the server.`);
}

/** The path that routes see, whether or not the proxy has stripped the sub-path. */
export function withoutBase(path: string, base: string): string {
  if (path === base) return "/";
  return path.startsWith(`${base}/`) ? path.slice(base.length) : path;
}

/** Whether the browser's side of the request is HTTPS, so that it will keep a `Secure` cookie. */
export function isBrowserOnHttps(c: RouteContext): boolean {
  if (c.env.isTls) return true;
  // A form posted straight to the server's own address says so in its Origin.
  const isDirect = c.req.header("origin")?.startsWith("http:") ?? false;
  return c.var.publicOrigin.startsWith("https:") && !isDirect;
}
