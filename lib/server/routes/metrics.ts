/** `GET /metrics`, for Prometheus. */
import type { Store } from "../../store/store.ts";
import { Metrics } from "../metrics.ts";
import type { Answered, Route } from "../route.ts";

/** prom-client would slow every start, so it is loaded at the first scrape or after so many. */
const MAX_UNCOUNTED = 1000;

export function metricsRoutes(store: Store): Route[] {
  const uncounted: Answered[] = [];
  let metrics: Metrics | undefined;
  let loading: Promise<Metrics> | undefined;

  function load(): Promise<Metrics> {
    return loading ??= import("../metrics.ts").then(({ Metrics }) => {
      metrics = new Metrics(store);
      for (const answered of uncounted.splice(0)) metrics.count(answered);
      return metrics;
    });
  }

  return [{
    method: "GET",
    path: "/metrics",
    access: "read",
    observe(answered) {
      if (metrics) metrics.count(answered);
      // A failure to load is for the next scrape to report.
      else if (uncounted.push(answered) === MAX_UNCOUNTED) load().catch(() => {});
      else if (uncounted.length > 10 * MAX_UNCOUNTED) uncounted.pop();
    },
    async handle(c) {
      const { text, type } = await (await load()).within(c.var.caller.prefix);
      return c.body(text, 200, { "Content-Type": type, "Cache-Control": "no-store" });
    },
  }];
}
