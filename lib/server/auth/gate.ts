/** Who is calling, and whether they may. */
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { deleteCookie, getCookie, setCookie } from "hono/cookie";
import { LarderError } from "../../core/errors.ts";
import { HOUR, SECOND } from "../../core/limits.ts";
import { ROOT } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { ADMIN_NAME } from "../../core/tokens.ts";
import { SESSION_MS, type Sessions, type Token } from "../../store/catalog/accounts.ts";
import type { Tokens } from "../../store/services/tokens.ts";
import { isBrowserOnHttps } from "../public_url.ts";
import type { Caller, Route, RouteContext } from "../route.ts";
import { isSameSecret, newSecret } from "./secrets.ts";

/** A sign-in link lingers in terminals and logs, so it must soon be worthless. */
const SIGN_IN_CODE_MS = HOUR;
const COOKIE = "larder_session";

export const ADMIN: Caller = { id: ADMIN_NAME, name: ADMIN_NAME, role: "admin", prefix: ROOT };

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
  tokens: Tokens;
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

  /**
   * The caller of a closed route. Throws unless they are known and their role is enough.
   * Also sets `c.var.revoked`.
   */
  admit(c: RouteContext, access: ClosedAccess): Caller {
    const caller = this.#identify(c);
    c.set("revoked", this.#options.tokens.revocationOf(caller.id));
    if (ROLES_WITH[access].includes(caller.role)) return caller;
    throw new LarderError(
      "forbidden",
      `A token with the role ${caller.role} may not do this.`,
      `Use one with the role ${ROLES_WITH[access].join(" or ")}.`,
    );
  }

  #identify(c: RouteContext): Caller {
    const { certificateName } = c.env;
    if (certificateName !== undefined) return this.#holderOfCertificate(certificateName);
    if (this.#options.noAuth) return ADMIN;
    const header = c.req.header("authorization");
    const caller = header === undefined ? this.#holderOfSession(c) : this.holderOf(tokenIn(header));
    if (caller) return caller;
    throw new LarderError(
      "unauthorized",
      header === undefined ? "This server needs a token." : "The server does not know this token.",
      "Use one from `larder token add`, or the file admin-token in the server's data directory: " +
        "as LARDER_TOKEN for the client, or in Authorization: Bearer.",
    );
  }

  /** A token or cookie is never asked as well: a revoked device must not get in with a stolen one. */
  #holderOfCertificate(name: string): Caller {
    const caller = name === ADMIN.name ? ADMIN : callerOf(this.#options.tokens.named(name));
    if (caller) return caller;
    throw new LarderError(
      "unauthorized",
      `The client certificate names ${quoted(name)}, and the server has no token of that name.`,
      "Ask the admin to add one with `larder token add`.",
    );
  }

  /** Whom a token stands for, if anyone. */
  holderOf(text: string): Caller | undefined {
    const { adminToken, tokens } = this.#options;
    return isSameSecret(text.trim(), adminToken) ? ADMIN : callerOf(tokens.withSecret(text.trim()));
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

  /** Gives the browser a cookie that stands for the caller for as long as their token lasts. */
  openSession(c: RouteContext, caller: Caller): void {
    const name = caller === ADMIN ? this.#adminSessionName : caller.id;
    setCookie(c, COOKIE, this.#options.sessions.open(name, Date.now()), {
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

  /** Gives a way to ask later whether the session that let a request in, if one did, still lasts. */
  sessionCheck(c: RouteContext): () => boolean {
    const { noAuth, sessions } = this.#options;
    const secret = getCookie(c, COOKIE);
    const otherProof = c.env.certificateName ?? c.req.header("authorization");
    if (noAuth || otherProof !== undefined || !secret) return () => true;
    return () => sessions.find(secret, Date.now()) !== undefined;
  }

  #holderOfSession(c: RouteContext): Caller | undefined {
    const secret = getCookie(c, COOKIE);
    const name = secret && this.#options.sessions.find(secret, Date.now());
    if (!name) return undefined;
    return name === this.#adminSessionName ? ADMIN : callerOf(this.#options.tokens.withId(name));
  }
}

function callerOf(token: Token | undefined): Caller | undefined {
  return token && { id: token.id, name: token.name, role: token.role, prefix: token.prefix };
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
