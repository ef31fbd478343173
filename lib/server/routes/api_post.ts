/** The usual route of the client's protocol: a POST that is answered with JSON. */
import { API } from "../../core/protocol.ts";
import { jsonResponse } from "../http/batches.ts";
import type { Route, RouteContext } from "../route.ts";

export function apiPost(
  path: string,
  access: Route["access"],
  answer: (c: RouteContext) => Promise<object>,
): Route {
  return {
    method: "POST",
    path: API + path,
    access,
    handle: async (c) => jsonResponse(c, await answer(c)),
  };
}
