/** Lets a client tell a slow request from a stalled one. See docs/api.md. */
import { LRUCache } from "lru-cache";
import { API } from "../../core/protocol.ts";
import { REQUEST_ID_HEADER, type RequestProgress, WORK_HEADER } from "../../core/wire.ts";
import { type Arrival, arrivalOf } from "../http/request.ts";
import type { Route, RouteContext } from "../route.ts";

/** Far more than are ever open at once. Beyond it the oldest, most likely dead, is forgotten. */
const MAX_OPEN_REQUESTS = 4096;
const REQUEST_ID = /^[\w-]{1,64}$/;

/** The same routes, with their open requests followed, and the route that tells of those. */
export function withProgress(routes: Route[]): Route[] {
  const open = new LRUCache<string, Arrival>({ max: MAX_OPEN_REQUESTS });

  async function follow(c: RouteContext, route: Route): Promise<Response> {
    const id = c.req.header(REQUEST_ID_HEADER) ?? "";
    if (!REQUEST_ID.test(id)) return route.handle(c);
    const key = keyOf(c, id);
    const arrival = arrivalOf(c);
    open.set(key, arrival);
    try {
      const response = await route.handle(c);
      response.headers.set(WORK_HEADER, (performance.now() - arrival.at).toFixed(1));
      return response;
    } finally {
      open.delete(key);
    }
  }

  function tell(c: RouteContext): Response {
    const arrival = open.get(keyOf(c, c.req.query("request") ?? ""));
    const progress: RequestProgress = {
      state: !arrival ? "unknown" : arrival.isReceiving ? "receiving" : "working",
      received: arrival?.received ?? 0,
    };
    return Response.json(progress, { headers: { "Cache-Control": "no-store" } });
  }

  return [
    ...routes.map((route): Route =>
      route.access === "open" ? route : { ...route, handle: (c) => follow(c, route) }
    ),
    { method: "GET", path: `${API}/progress`, access: "read", handle: tell },
  ];
}

/** Each caller has ids of its own, and cannot ask about another's. */
function keyOf(c: RouteContext, id: string): string {
  return JSON.stringify([c.var.caller.id, id]);
}
