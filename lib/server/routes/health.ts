import { type ErrorCode, LarderError } from "../../core/errors.ts";
import type { Store } from "../../store/store.ts";
import type { Route } from "../route.ts";

const CAUSES: Partial<Record<ErrorCode, string>> = {
  "disk-full": "The server's disk is full.",
  "disk-error": "The server could not write to its disk.",
  "damaged": "The server's catalog is damaged.",
};

/** Anyone may ask, so the answer holds no sizes and none of the system's own words. */
function forStrangers({ code }: LarderError): LarderError {
  const cause = CAUSES[code] ?? "The server cannot take backups.";
  return new LarderError(code, cause, "Check the server's disk and its log.");
}

export function healthRoutes(store: Pick<Store, "health">): Route[] {
  return [{
    method: "GET",
    path: "/health",
    access: "open",
    handle(c) {
      c.header("Cache-Control", "no-store");
      const trouble = store.health();
      return trouble ? c.json(forStrangers(trouble), 503) : c.json({ status: "ok" });
    },
  }];
}
