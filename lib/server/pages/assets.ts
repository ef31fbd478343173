/** The pages' styles, scripts and icons. Nothing in them is secret, and the sign-in page needs them. */
import { hash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { getMimeType } from "hono/utils/mime";
import tusClient from "tus-js-client/dist/tus.min.js" with { type: "text" };
import { LarderError } from "../../core/errors.ts";
import type { Route } from "../route.ts";

const FOLDER = new URL("../../web/assets/", import.meta.url);

interface Asset {
  text: string;
  etag: string;
}

function assetOf(text: string): Asset {
  return { text, etag: `W/"${hash("sha256", text).slice(0, 16)}"` };
}

function loadAssets(): Map<string, Asset> {
  const assets = new Map<string, Asset>();
  for (const name of readdirSync(FOLDER)) {
    assets.set(name, assetOf(readFileSync(new URL(name, FOLDER), "utf8")));
  }
  // Imported, so that an executable holds it. Its source map is not served.
  return assets.set("tus.js", assetOf(tusClient.replace(/^\/\/# sourceMappingURL=.*$/m, "")));
}

export function assetRoutes(): Route[] {
  let assets: Map<string, Asset> | undefined;
  return [{
    method: "GET",
    path: "/assets/:name",
    access: "open",
    handle(c) {
      const name = c.req.param("name")!;
      const asset = (assets ??= loadAssets()).get(name);
      if (!asset) throw new LarderError("not-found", "There is no such asset.", "Reload the page.");
      // Asked for again each time, so that an upgrade shows at once.
      const headers = { "ETag": asset.etag, "Cache-Control": "no-cache" };
      if (c.req.header("if-none-match") === asset.etag) return c.body(null, 304, headers);
      return c.body(asset.text, 200, { ...headers, "Content-Type": getMimeType(name)! });
    },
  }];
}
