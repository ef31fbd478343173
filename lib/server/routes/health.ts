import type { Store } from "../../store/store.ts";
import type { Route } from "../route.ts";

export function healthRoutes(store: Pick<Store, "health">): Route[] {
  return [{
    method: "GET",
    path: "/health",
    access: "open",
    handle(c) {
      c.header("Cache-Control", "no-store");
      const trouble = store.health();
      return trouble ? c.json(trouble.toJSON(), 503) : c.json({ status: "ok" });
    },
  }];
}
