/** The search by name. See docs/api.md. */
import { PAGE_ENTRIES } from "../../core/limits.ts";
import { API } from "../../core/protocol.ts";
import type { Store } from "../../store/store.ts";
import { jsonResponse } from "../http/batches.ts";
import { queryFlag, queryInteger, queryPath } from "../http/request.ts";
import { requireWithin, type Route } from "../route.ts";

/** A match costs several queries, so a full page of entries would hold the event loop. */
const PAGE_MATCHES = PAGE_ENTRIES / 4;

export function findRoutes(store: Store): Route[] {
  return [{
    method: "GET",
    path: `${API}/find`,
    access: "read",
    async handle(c) {
      const { prefix } = c.var.caller;
      const path = queryPath(c, "path") || prefix;
      requireWithin(c, path);
      // Throws for a mistyped path, which must not look like a file that was never backed up.
      if (path !== prefix) store.tree.list({ path, deleted: true, limit: 1 });
      const text = c.req.query("text") ?? "";
      const after = queryInteger(c, "after");
      const query = { text, pattern: queryFlag(c, "pattern"), path, after, limit: PAGE_MATCHES };
      return jsonResponse(c, await store.search.find(query));
    },
  }];
}
