/** What a token is, as both sides speak of it. */
import { LarderError } from "./errors.ts";
import { parseTreePath, ROOT, type TreePath } from "./paths.ts";
import { quoted } from "./text.ts";

export const ROLES = ["backup", "read", "admin"] as const;
export type Role = typeof ROLES[number];

/** The name of the server's own token. No other can have it. */
export const ADMIN_NAME = "admin";

/** A token that is asked for. The role defaults to `backup`, and the prefix to the name. */
export interface TokenRequest {
  name: string;
  role?: Role;
  prefix?: TreePath;
  quota?: number;
}

/** What a token may do. */
export interface Grant {
  name: string;
  role: Role;
  prefix: TreePath;
  /** In bytes. Both are present, or neither. */
  quota?: number;
  usedBytes?: number;
}

export interface ListedToken extends Grant {
  addedAt: string;
}

/** The one answer that holds the secret. */
export interface AddedToken extends ListedToken {
  token: string;
}

/** Fits a certificate's common name, one name of a path, and a line of the log. */
const NAME = /^[\p{L}\p{N}][\p{L}\p{M}\p{N}\p{P}\p{S} ]{0,63}(?<! )$/u;

/** Fills in the defaults, and refuses what would not mean what it seems to. */
export function grantOf(request: TokenRequest): Grant {
  const { name, role = "backup", quota } = request;
  const refuse = (message: string, hint: string): never => {
    throw new LarderError("usage", message, hint);
  };
  if (!NAME.test(name) || /[/\\]/.test(name)) {
    refuse(
      `${quoted(name.slice(0, 100))} cannot be the name of a token.`,
      "Use up to 64 characters without a slash. Start with a letter or digit, and end with no space.",
    );
  }
  if (name.toLowerCase() === ADMIN_NAME) {
    refuse(`The name ${quoted(name)} is kept for the server's own token.`, "Choose another.");
  }
  if (role === "admin" && request.prefix !== undefined) {
    refuse("An admin reaches the whole tree.", "Leave out --path, or choose another role.");
  }
  const prefix = role === "admin" ? ROOT : request.prefix ?? parseTreePath(name);
  if (quota !== undefined && (role !== "backup" || prefix === ROOT)) {
    refuse(
      "A quota is for a token with the role backup and a path below the root.",
      "Leave out --quota, or change the role or the path.",
    );
  }
  return { name, role, prefix, quota };
}

const WRAPPINGS: [sign: RegExp, what: string][] = [
  [/^(export +|set +|\$env:)?[A-Z_]*TOKEN *[=:]/i, "starts with the name of a variable"],
  [/^(Authorization: *)?Bearer /i, "starts with a part of an HTTP header"],
  [/^["'`“‘]|["'`”’]$/, "has quotes around it"],
  [/^\{/, "is JSON"],
  [/^https?:\/\//, "is a link"],
  [/\n/, "has more than one line"],
];

/** What was likely copied along with a token that is refused. An admin's own may be any text. */
export function tokenSlip(text: string): string | undefined {
  return WRAPPINGS.find(([sign]) => sign.test(text.trim()))?.[1];
}
