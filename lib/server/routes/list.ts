import type { Store } from "../../store/store.ts";
import { downloadLink, listLink } from "../../web/links.ts";
import { listPage, type ListView } from "../../web/list_page.ts";
import { hasSessionCookie } from "../auth/gate.ts";
import { pageResponse } from "../http/page.ts";
import { pathAfter, queryPath } from "../http/request.ts";
import { requireWithin, type Route } from "../route.ts";

export function listRoutes(store: Store): Route[] {
  return [{
    method: "GET",
    path: "/",
    access: "read",
    handle: (c) => c.redirect(listLink(c.var.base, c.var.caller.prefix)),
  }, {
    method: "GET",
    path: "/list/*",
    access: "read",
    handle(c) {
      const { base, caller: { prefix, role } } = c.var;
      const path = pathAfter(c, "/list") || prefix;
      requireWithin(c, path);
      // A new token's directory appears only with its first file.
      const isUnused = path !== "" && path === prefix && !store.tree.entry(path);
      const page: ListView["page"] = isUnused
        ? { entries: [] }
        : store.tree.list({ path, after: queryPath(c, "after") || undefined });
      if (page.self?.kind === "file") return c.redirect(downloadLink(base, path));
      const canSignOut = hasSessionCookie(c);
      return pageResponse(
        c,
        listPage({ base, path, prefix, page, canSignOut, canUpload: role !== "read" }),
      );
    },
  }];
}
