import type { ContentfulStatusCode } from "hono/utils/http-status";
import { CONTENT_SECURITY_POLICY, type Html } from "../../web/layout.ts";
import type { RouteContext } from "../route.ts";

/** Sends a page with the headers that every page needs. */
export function pageResponse(
  c: RouteContext,
  page: Html,
  status: ContentfulStatusCode = 200,
): Response | Promise<Response> {
  return c.html(page, status, {
    "Cache-Control": "no-store",
    "Content-Security-Policy": CONTENT_SECURITY_POLICY,
    // Under `no-referrer` a browser posts our own forms with `Origin: null`, like a stranger's.
    "Referrer-Policy": "same-origin",
  });
}
