/** Device tokens, and who the caller is. See docs/api.md. */
import * as v from "valibot";
import { parseTreePath } from "../../core/paths.ts";
import { API } from "../../core/protocol.ts";
import { type AddedToken, type Grant, type ListedToken, ROLES } from "../../core/tokens.ts";
import { isoTime } from "../../core/times.ts";
import type { Token } from "../../store/catalog/accounts.ts";
import type { Store } from "../../store/store.ts";
import { jsonResponse } from "../http/batches.ts";
import { readJson } from "../http/request.ts";
import type { Route, RouteContext } from "../route.ts";

const NAMED = v.object({ name: v.string() });
/** Strict, because a misspelt field would give a token that can do more than was meant. */
const TOKEN_REQUEST = v.strictObject({
  ...NAMED.entries,
  role: v.optional(v.picklist(ROLES)),
  prefix: v.optional(v.pipe(v.string(), v.transform(parseTreePath))),
  quota: v.optional(v.pipe(v.number(), v.safeInteger(), v.minValue(1))),
});

type TokenStore = Pick<Store, "tokens" | "quotas">;

function grantOf({ quotas }: TokenStore, token: Token): Grant {
  const { name, role, prefix, quota } = token;
  return { name, role, prefix, ...quota !== null && { quota, usedBytes: quotas.used(token) } };
}

function listed(store: TokenStore, token: Token): ListedToken {
  return { ...grantOf(store, token), addedAt: isoTime(token.time) };
}

export function listedTokens(store: TokenStore): ListedToken[] {
  return store.tokens.all().map((token) => listed(store, token));
}

export function tokenRoutes(store: TokenStore): Route[] {
  const { tokens } = store;

  function whoami(c: RouteContext): Promise<Response> {
    const { id, name, role, prefix } = c.var.caller;
    const token = tokens.withId(id);
    const grant = token ? grantOf(store, token) : { name, role, prefix };
    return jsonResponse(c, { ...grant, now: isoTime(Date.now()) });
  }

  function list(c: RouteContext): Promise<Response> {
    return jsonResponse(c, { tokens: listedTokens(store) });
  }

  async function add(c: RouteContext): Promise<Response> {
    const { token, secret } = await tokens.add(await readJson(c, TOKEN_REQUEST));
    return jsonResponse(c, { ...listed(store, token), token: secret } satisfies AddedToken);
  }

  async function revoke(c: RouteContext): Promise<Response> {
    const { name } = await readJson(c, NAMED);
    const lacking = await tokens.revoke(name);
    return jsonResponse(c, {
      revoked: name,
      notCopiedTo: lacking.length > 0 ? lacking : undefined,
    });
  }

  return [
    { method: "GET", path: `${API}/whoami`, access: "read", handle: whoami },
    { method: "GET", path: `${API}/tokens`, access: "admin", handle: list },
    { method: "POST", path: `${API}/tokens`, access: "admin", handle: add },
    { method: "POST", path: `${API}/tokens/revoke`, access: "admin", handle: revoke },
  ];
}
