/** The overview, and its button that starts a verify. */
import { ROOT } from "../../core/paths.ts";
import type { Store } from "../../store/store.ts";
import { homePage } from "../../web/pages/home.ts";
import { pageResponse } from "../http/page.ts";
import type { Route } from "../route.ts";
import { viewerOf } from "./viewer.ts";

export function homeRoutes(store: Store): Route[] {
  return [{
    method: "GET",
    path: "/",
    access: "read",
    handle(c) {
      const { prefix, role } = c.var.caller;
      return pageResponse(
        c,
        homePage(viewerOf(c), {
          status: store.status(prefix),
          usage: prefix === ROOT ? store.usage() : undefined,
          verification: role === "admin" ? store.scrubber.verification() : undefined,
        }),
      );
    },
  }, {
    method: "POST",
    path: "/verify",
    access: "admin",
    handle(c) {
      store.scrubber.verify();
      return c.redirect(`${c.var.base}/`, 303);
    },
  }];
}
