/** Dismisses alerts, and tries the webhook. Open alerts are in the status. See docs/monitoring.md. */
import * as v from "valibot";
import { LarderError } from "../../core/errors.ts";
import type { Store } from "../../store/store.ts";
import { readJson } from "../http/request.ts";
import type { Route } from "../route.ts";
import type { Webhook } from "../webhook.ts";
import { apiPost } from "./api_post.ts";

const DISMISSAL = v.object({ id: v.pipe(v.string(), v.maxLength(100)) });

export function alertRoutes(
  { alerts, monitor }: Pick<Store, "alerts" | "monitor">,
  webhook?: Webhook,
): Route[] {
  return [
    apiPost("/alerts/dismiss", "admin", async (c) => {
      const dismissed = alerts.dismiss((await readJson(c, DISMISSAL)).id);
      await alerts.flush();
      monitor.wake();
      return { dismissed };
    }),

    apiPost("/alerts/test", "admin", async () => {
      if (!webhook) {
        const hint = "Start it with --alert-url URL, or set LARDER_ALERT_URL.";
        throw new LarderError("conflict", "The server has no webhook to send alerts to.", hint);
      }
      await webhook.sendTest();
      return { sent: true };
    }),
  ];
}
