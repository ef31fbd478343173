/** `/tus/`: resumable uploads by the tus 1.0 protocol. */
import type { FileRules } from "../../core/file_rules.ts";
import { TUS_VERSION } from "../../core/protocol.ts";
import type { Store } from "../../store/store.ts";
import type { Route, RouteContext } from "../route.ts";

export function tusRoutes(store: Store, rules: FileRules): Route[] {
  async function handle(c: RouteContext): Promise<Response> {
    // Loaded on first use, so that a start does not pay for the library.
    const { TusExchange } = await import("../tus/protocol.ts");
    const id = c.req.path.slice("/tus/".length);
    return await new TusExchange(c, store.uploads, rules).answer(id);
  }
  const headers = { "Tus-Resumable": TUS_VERSION, "Cache-Control": "no-store" };
  return [{ method: "ALL", path: "/tus/*", access: "write", holds: "upload", headers, handle }];
}
