/** Turns a table of routes into one function from request to response. */
import { Hono } from "hono";
import { causeOf, LarderError } from "../core/errors.ts";
import { NO_ROUTE } from "../core/protocol.ts";
import { quoted } from "../core/text.ts";
import { refuseCrossSite } from "./auth/cross_site.ts";
import type { Gate } from "./auth/gate.ts";
import { type HostOptions, refuseForeignHosts } from "./auth/host.ts";
import { slowDownGuesses } from "./auth/slow_down.ts";
import { errorResponse } from "./http/errors.ts";
import { rawPath } from "./http/request.ts";
import { requireDistinctBase, withoutBase } from "./public_url.ts";
import type { Answer, Route, RouteContext, RouteEnv } from "./route.ts";

/** For every answer that brings no policy of its own, as pages and stored files do. */
const NOTHING_RUNS = "sandbox; default-src 'none'; frame-ancestors 'none'";

export function createApp(
  routes: Route[],
  gate: Gate,
  log: (line: string) => void,
  site: HostOptions = {},
): Answer {
  const { origin = "", base = "" } = site.publicUrl ?? {};
  requireDistinctBase(base, routes);
  // Routing on the raw path keeps the router and `pathAfter` in agreement about every URL.
  const app = new Hono<RouteEnv>({ getPath: (request) => withoutBase(rawPath(request), base) });
  const observers = routes.flatMap(({ observe }) => observe ?? []);

  app.use(async (c, next) => {
    const started = performance.now();
    // The query stays out of the log, because a sign-in link has its code there.
    const request = `${c.req.raw.method} ${c.req.path}`;
    c.set("base", base);
    c.set("publicOrigin", origin);
    await next();
    c.res.headers.set("X-Content-Type-Options", "nosniff");
    if (!c.res.headers.has("Content-Security-Policy")) {
      c.res.headers.set("Content-Security-Policy", NOTHING_RUNS);
    }
    const ms = performance.now() - started;
    const answered = { method: c.req.raw.method, route: c.var.route, status: c.res.status, ms };
    for (const observe of observers) observe(answered);
    const [took, name] = [Math.round(ms), c.get("caller")?.name ?? "-"];
    const cause = c.error ? ` ${causeOf(c.error)}` : "";
    log(
      `${request} ${c.res.status} ${took} ms ${name.includes(" ") ? quoted(name) : name}${cause}`,
    );
  });
  for (const { path, headers } of routes.filter((route) => route.headers)) {
    app.use(path, (c, next) => {
      for (const [name, value] of Object.entries(headers!)) c.header(name, value);
      return next();
    });
  }
  app.use(refuseForeignHosts(site), slowDownGuesses());

  for (const route of routes) {
    app.on(route.method, route.path, (c) => {
      c.set("route", route.path);
      refuseCrossSite(c);
      if (route.access !== "open") c.set("caller", gate.admit(c, route.access));
      return route.handle(c);
    });
  }
  for (const [path, sharing] of Map.groupBy(routes, (route) => route.path)) {
    app.all(path, (c) => refuseMethod(c, sharing));
  }
  app.all("*", (c) => {
    throw new LarderError(
      "not-found",
      `${NO_ROUTE} ${quoted(c.req.path.slice(0, 200))}.`,
      "Files are under /download and folders under /list.",
    );
  });
  app.onError((error, c) => errorResponse(c, error));

  return async (request, peer) => {
    const response = await app.fetch(request, peer);
    return request.method === "HEAD" ? withoutFalseLength(response) : response;
  };
}

/** The runtime gives an answer without a body `Content-Length: 0`, unless that is a stream. */
function withoutFalseLength(response: Response): Response {
  if (response.status !== 200 || response.headers.has("Content-Length")) return response;
  return new Response(ReadableStream.from([]), response);
}

function refuseMethod(c: RouteContext, routes: Route[]): never {
  const allowed = routes.flatMap(({ method }) => method === "GET" ? ["GET", "HEAD"] : method);
  c.header("Allow", allowed.join(", "));
  throw new LarderError(
    "method-not-allowed",
    `This route does not take ${c.req.raw.method}.`,
    `Use ${allowed.join(" or ")}.`,
  );
}
