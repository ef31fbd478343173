/** What a route is, and what it may know about the request that reached it. */
import type { Context } from "hono";
import { LarderError } from "../core/errors.ts";
import { isWithin, type TreePath } from "../core/paths.ts";
import { quoted } from "../core/text.ts";
import type { Role } from "../core/tokens.ts";
import { fold } from "../core/spelling.ts";

export interface Caller {
  /** Unlike the name, it never passes to another token. */
  id: string;
  name: string;
  role: Role;
  /** The subtree that the caller may reach. */
  prefix: TreePath;
}

/** The other end of the connection that a request came over. */
export interface Peer {
  /** Its IP address. */
  address: string;
  /** The common name of its client certificate, if that was verified. */
  certificateName?: string;
  isTls: boolean;
}

export type Answer = (request: Request, peer: Peer) => Promise<Response>;

export interface RouteEnv {
  Bindings: Peer;
  Variables: {
    /** Not set in an open route. */
    caller: Caller;
    /** Aborts when the caller's token is revoked. Whatever streams must end with it. */
    revoked: AbortSignal;
    /** The sub-path that every link starts with: empty, or like `/larder`. */
    base: string;
    /** The scheme and host of `--public-url`. Empty without one. */
    publicOrigin: string;
    /** The pattern of the route that took the request. */
    route?: string;
  };
}

export type RouteContext = Context<RouteEnv>;

/** A request whose answer is ready to be sent. */
export interface Answered {
  method: string;
  /** The pattern of the route that took it, if one did. */
  route?: string;
  status: number;
  ms: number;
}

export interface Route {
  /** A GET route answers HEAD too. */
  method: "GET" | "POST" | "DELETE" | "ALL";
  /** A Hono pattern. `/list/*` matches `/list` as well. */
  path: string;
  /** Anything but "open" needs a token. */
  access: "open" | "read" | "write" | "admin";
  /** The kind of place that it needs, however short the request is. See http/admission.ts. */
  holds?: "upload" | "download";
  /** For every answer at this path, even a refusal that comes before `handle`. */
  headers?: Record<string, string>;
  /** Is told of every request to the server, whichever route took it. */
  observe?(answered: Answered): void;
  handle(c: RouteContext): Response | Promise<Response>;
}

/** Refuses a path outside the caller's subtree. */
export function requireWithin(c: RouteContext, path: TreePath): void {
  // Not `c.var`, which is built anew at each use. A commit comes here for every path.
  const { prefix } = c.get("caller");
  if (isWithin(path, prefix)) return;
  const respelled = path.replaceAll("\\", "/");
  const start = respelled.split("/").slice(0, prefix.split("/").length).join("/");
  throw new LarderError(
    "forbidden",
    `This token does not reach ${quoted(path || "/")}.`,
    fold(start) === fold(prefix)
      ? `Did you mean ${quoted(prefix + respelled.slice(start.length))}?`
      : `Use a path within ${quoted(prefix)}, or another token.`,
  );
}
