/** Trades a token, or the code of a sign-in link, for a cookie. */
import { KiB } from "../../core/limits.ts";
import { tokenSlip } from "../../core/tokens.ts";
import { signInPage } from "../../web/pages/sign_in.ts";
import { ADMIN, type Gate } from "../auth/gate.ts";
import { pageResponse } from "../http/page.ts";
import { readBody } from "../http/request.ts";
import type { Caller, Route, RouteContext } from "../route.ts";

/** Anyone may post the form. It holds a token and the longest path, escaped twice. */
const MAX_FORM_BYTES = 64 * KiB;

export function signInRoutes(gate: Gate): Route[] {
  return [
    { method: "GET", path: "/sign-in", access: "open", handle: (c) => followLink(c, gate) },
    { method: "POST", path: "/sign-in", access: "open", handle: (c) => submitForm(c, gate) },
    {
      method: "POST",
      path: "/sign-out",
      access: "open",
      handle(c) {
        gate.closeSession(c);
        return c.redirect(`${c.var.base}/`, 303);
      },
    },
  ];
}

function followLink(c: RouteContext, gate: Gate): Response | Promise<Response> {
  const code = c.req.query("code");
  if (code === undefined) return pageResponse(c, signInPage({ base: c.var.base, next: "/" }));
  if (gate.isSignInCode(code)) return enter(c, gate, ADMIN, "/");
  return refuse(c, "/", "This link has expired, or is from an earlier start of the server.");
}

async function submitForm(c: RouteContext, gate: Gate): Promise<Response> {
  const form = new URLSearchParams(new TextDecoder().decode(await readBody(c, MAX_FORM_BYTES)));
  const next = ownPath(form.get("next") ?? "");
  const caller = gate.holderOf(form.get("token") ?? "");
  if (caller) return enter(c, gate, caller, next);
  const slip = tokenSlip(form.get("token") ?? "");
  const cause = slip ? ` It ${slip}. Paste the token alone.` : "";
  return refuse(c, next, `The server does not know this token.${cause}`);
}

/**
 * Browsers take `//host` and `/\host` to another site, and drop tabs and line breaks first.
 * A `..` would lead out of the sub-path, to whatever else the proxy serves.
 */
function ownPath(text: string): string {
  const climbs = /^[^?]*[/\\](\.|%2e){2}([/\\?#]|$)/i.test(text);
  return /^\/(?![/\\])[!-~]*$/.test(text) && !climbs ? text : "/";
}

function enter(c: RouteContext, gate: Gate, caller: Caller, next: string): Response {
  gate.openSession(c, caller);
  c.header("Cache-Control", "no-store");
  return c.redirect(c.var.base + next, 303);
}

function refuse(c: RouteContext, next: string, problem: string): Response | Promise<Response> {
  c.header("WWW-Authenticate", 'Bearer realm="Larder"');
  return pageResponse(c, signInPage({ base: c.var.base, next, problem }), 401);
}
