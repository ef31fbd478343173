/** Who is calling, and whether they may. */
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { deleteCookie, getCookie, setCookie } from "hono/cookie";
import { LarderError } from "../../core/errors.ts";
import { HOUR, SECOND } from "../../core/limits.ts";
import { ROOT } from "../../core/paths.ts";
import { SESSION_MS, type Sessions } from "../../store/sessions.ts";
import { isBrowserOnHttps } from "../public_url.ts";
import type { Caller, Route, RouteContext } from "../route.ts";
import { isSameSecret, newSecret } from "./secrets.ts";

/** A sign-in link lingers in terminals and logs, so it must soon be worthless. */
const SIGN_IN_CODE_MS = HOUR;
const COOKIE = "larder_session";

const ADMIN: Caller = { name: "admin", role: "admin", prefix: ROOT };

type ClosedAccess = Exclude<Route["access"], "open">;

const ROLES_WITH: Record<ClosedAccess, Caller["role"][]> = {
  read: ["admin", "backup", "read"],
  write: ["admin", "backup"],
  admin: ["admin"],
};

export interface GateOptions {
  adminToken: string;
  noAuth: boolean;
  sessions: Sessions;
}

export class Gate {
  readonly #options: GateOptions;
  /** Tied to the token, so that replacing a leaked token also ends the sessions made with it. */
  readonly #adminSessionName: string;
  #signInCode: { secret: string; expires: number } | undefined;

  constructor(options: GateOptions) {
    this.#options = options;
    this.#adminSessionName = `${ADMIN.name}/${hash("sha256", options.adminToken).slice(0, 16)}`;
  }

  /** The caller of a closed route. Throws unless they are known and their role is enough. */
  admit(c: RouteContext, access: ClosedAccess): Caller {
    const caller = this.#identify(c);
    if (ROLES_WITH[access].includes(caller.role)) return caller;
    throw new LarderError(
      "forbidden",
      `A token with the role ${caller.role} may not do this.`,
      `Use one with the role ${ROLES_WITH[access].join(" or ")}.`,
    );
  }

  #identify(c: RouteContext): Caller {
    if (this.#options.noAuth) return ADMIN;
    const header = c.req.header("authorization");
    const isAdmin = header === undefined ? this.#hasSession(c) : this.isToken(tokenIn(header));
    if (isAdmin) return ADMIN;
    throw new LarderError(
      "unauthorized",
      header === undefined ? "This server needs a token." : "The server does not know this token.",
      "Use the one in the file admin-token in the server's data directory, or its " +
        "LARDER_ADMIN_TOKEN: as LARDER_TOKEN for the client, or in Authorization: Bearer.",
    );
  }

  isToken(text: string): boolean {
    return isSameSecret(text.trim(), this.#options.adminToken);
  }

  /** Makes the code for a sign-in link. An earlier one stops working. */
  newSignInCode(now = Date.now()): string {
    this.#signInCode = { secret: newSecret(), expires: now + SIGN_IN_CODE_MS };
    return this.#signInCode.secret;
  }

  isSignInCode(text: string, now = Date.now()): boolean {
    const code = this.#signInCode;
    return code !== undefined && now < code.expires && isSameSecret(text, code.secret);
  }

  /** Gives the browser a cookie that stands for the admin. */
  openSession(c: RouteContext): void {
    setCookie(c, COOKIE, this.#options.sessions.open(this.#adminSessionName), {
      path: c.var.base || "/",
      httpOnly: true,
      sameSite: "Lax",
      secure: isBrowserOnHttps(c),
      maxAge: SESSION_MS / SECOND,
    });
  }

  closeSession(c: RouteContext): void {
    const secret = deleteCookie(c, COOKIE, { path: c.var.base || "/" });
    if (secret) this.#options.sessions.close(secret);
  }

  /** Whether the request's cookie stands for someone. */
  #hasSession(c: RouteContext): boolean {
    const secret = getCookie(c, COOKIE);
    return secret !== undefined && this.#options.sessions.find(secret) === this.#adminSessionName;
  }
}

/** A Bearer token, or the password of Basic auth. Empty for anything else. */
function tokenIn(header: string): string {
  const [, scheme = "", credentials = ""] = /^(\S+) +(.*)$/.exec(header) ?? [];
  if (scheme.toLowerCase() === "bearer") return credentials;
  if (scheme.toLowerCase() !== "basic") return "";
  return /:(.*)$/s.exec(Buffer.from(credentials, "base64").toString())?.[1] ?? "";
}

export function hasSessionCookie(c: RouteContext): boolean {
  return getCookie(c, COOKIE) !== undefined;
}
