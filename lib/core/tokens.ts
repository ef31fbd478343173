/** What a token is, as both sides speak of it. */
import type { TreePath } from "./paths.ts";

export const ROLES = ["backup", "read", "admin"] as const;
export type Role = typeof ROLES[number];

/** The name of the server's own token. No other can have it. */
export const ADMIN_NAME = "admin";

/** A token that is asked for. The role defaults to `backup`, and the prefix to the name. */
export interface TokenWish {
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
