/** The admin's page for adding and revoking devices. */
import { hasCode } from "../../core/errors.ts";
import { KiB } from "../../core/limits.ts";
import { parseTypedPath } from "../../core/paths.ts";
import { ROLES, type TokenRequest } from "../../core/tokens.ts";
import { parseSize } from "../../core/units.ts";
import type { Store } from "../../store/store.ts";
import { devicesPage, type DevicesView } from "../../web/pages/devices.ts";
import { pageResponse } from "../http/page.ts";
import { readBody } from "../http/request.ts";
import type { Route, RouteContext } from "../route.ts";
import { listedTokens } from "../routes/api_tokens.ts";
import { viewerOf } from "./viewer.ts";

/** Holds the longest path, escaped. */
const MAX_FORM_BYTES = 32 * KiB;

export function deviceRoutes(store: Store): Route[] {
  const show = (c: RouteContext, view: Omit<DevicesView, "tokens"> = {}) =>
    pageResponse(
      c,
      devicesPage(viewerOf(c), { ...view, tokens: listedTokens(store) }),
      view.refused ? 400 : 200,
    );

  async function add(c: RouteContext): Promise<Response> {
    const form = await readForm(c);
    try {
      const { token: { name, role }, secret } = await store.tokens.add(tokenRequestOf(form));
      const next = role === "backup" ? "larder sync ~/Documents" : "larder ls";
      const commands = `LARDER_TOKEN=${secret} larder login ${addressOf(c)} && ${next}`;
      return await show(c, { added: { name, token: secret, commands } });
    } catch (error) {
      if (!hasCode(error, "usage", "bad-request", "bad-path", "conflict")) throw error;
      return await show(c, { refused: { error, form } });
    }
  }

  async function revoke(c: RouteContext): Promise<Response> {
    await store.tokens.revoke((await readForm(c)).get("name") ?? "");
    return c.redirect(`${c.var.base}/devices`, 303);
  }

  return [
    { method: "GET", path: "/devices", access: "admin", handle: (c) => show(c) },
    { method: "POST", path: "/devices", access: "admin", handle: add },
    { method: "POST", path: "/devices/revoke", access: "admin", handle: revoke },
  ];
}

async function readForm(c: RouteContext): Promise<URLSearchParams> {
  return new URLSearchParams(new TextDecoder().decode(await readBody(c, MAX_FORM_BYTES)));
}

function tokenRequestOf(form: URLSearchParams): TokenRequest {
  const [name, path, quota] = ["name", "path", "quota"].map((key) => form.get(key)?.trim() ?? "");
  return {
    name,
    role: ROLES.find((role) => role === form.get("role")),
    prefix: path ? parseTypedPath(path) : undefined,
    quota: quota ? parseSize(quota) : undefined,
  };
}

/** As one word for a shell. A Host header may hold anything that a URL's host may. */
function addressOf(c: RouteContext): string {
  const address = (c.var.publicOrigin || new URL(c.req.url).origin) + c.var.base;
  return /^[\w:/.-]+$/.test(address) ? address : `'${address.replaceAll("'", "%27")}'`;
}
