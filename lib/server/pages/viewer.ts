import type { TreePath } from "../../core/paths.ts";
import type { Viewer } from "../../web/layout.ts";
import { hasSessionCookie } from "../auth/gate.ts";
import { pathAfter } from "../http/request.ts";
import { requireWithin, type RouteContext } from "../route.ts";

export function viewerOf(c: RouteContext): Viewer {
  const { base, caller: { role, prefix } } = c.var;
  return { base, role, prefix, canSignOut: hasSessionCookie(c) };
}

/** The path that a page is about. With none, the top of what the caller may see. */
export function pagePath(c: RouteContext, route: string): TreePath {
  const path = pathAfter(c, route) || c.var.caller.prefix;
  requireWithin(c, path);
  return path;
}
