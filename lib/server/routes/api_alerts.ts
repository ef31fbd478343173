/** Dismisses alerts. The open ones are part of the status. See docs/monitoring.md. */
import * as v from "valibot";
import { API } from "../../core/protocol.ts";
import type { Store } from "../../store/store.ts";
import { readJson } from "../http/request.ts";
import type { Route } from "../route.ts";

const DISMISSAL = v.object({ id: v.pipe(v.string(), v.maxLength(100)) });

export function alertRoutes({ alerts, monitor }: Pick<Store, "alerts" | "monitor">): Route[] {
  return [{
    method: "POST",
    path: `${API}/alerts/dismiss`,
    access: "admin",
    async handle(c): Promise<Response> {
      const dismissed = alerts.dismiss((await readJson(c, DISMISSAL)).id);
      monitor.wake();
      return Response.json({ dismissed });
    },
  }];
}
