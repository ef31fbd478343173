/** Bounds the requests that hold a buffer, and with them the server's memory. */
import * as limits from "../../core/limits.ts";
import type { Route, RouteContext } from "../route.ts";
import { watchGarbage } from "./garbage.ts";
import { whileRead } from "./idle.ts";
import { Slots } from "./slots.ts";
import { arrivalOf, hasShortBody } from "./request.ts";

const TIMEOUTS = {
  waitMs: limits.QUEUE_WAIT_MS,
  bodyIdleMs: limits.BODY_IDLE_MS,
  downloadIdleMs: limits.DOWNLOAD_IDLE_MS,
};

/** Gives what makes routes wait for a slot. All routes that go through it share the slots. */
export function admission(timeouts = TIMEOUTS): (routes: Route[]) => Route[] {
  const queue = {
    waiting: limits.MAX_WAITING,
    waitingPerCaller: limits.MAX_WAITING_PER_TOKEN,
    waitMs: timeouts.waitMs,
  };
  const uploads = new Slots({
    ...queue,
    what: "uploads",
    total: limits.MAX_UPLOADS,
    perCaller: limits.MAX_UPLOADS_PER_TOKEN,
  });
  const downloads = new Slots({
    ...queue,
    what: "downloads",
    total: limits.MAX_DOWNLOADS,
    perCaller: limits.MAX_DOWNLOADS_PER_TOKEN,
  });
  const longJson = new Slots({ ...queue, what: "long JSON request", total: 1, perCaller: 1 });

  async function admit(c: RouteContext, route: Route): Promise<Response> {
    const { name } = c.var.caller;
    const { method } = c.req.raw;
    arrivalOf(c).idleMs = timeouts.bodyIdleMs;
    using slot = new DisposableStack();
    let turn: Disposable | undefined;
    arrivalOf(c).awaitTurn = async () => void (turn ??= slot.use(await longJson.take(name)));
    // The client's requests for chunks can be long, but must not wait for a slot of each kind.
    if (route.holds === "download") {
      if (method !== "HEAD") slot.use(await downloads.take(name));
    } else if (["POST", "PATCH"].includes(method)) {
      if (route.holds === "upload" || !hasShortBody(c)) slot.use(await uploads.take(name));
    }
    using _watch = watchGarbage();
    const response = await route.handle(c);
    if (route.holds !== "download" || method === "HEAD" || !response.body) return response;
    return new Response(whileRead(response.body, timeouts.downloadIdleMs, slot.move()), response);
  }

  return (routes) =>
    routes.map((route) =>
      route.access === "open" ? route : { ...route, handle: (c) => admit(c, route) }
    );
}
