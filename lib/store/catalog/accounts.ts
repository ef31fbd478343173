/** Device tokens, and the browsers that are signed in. */

import type { TreePath } from "../../core/paths.ts";
import type { Role } from "../../core/tokens.ts";
import { type Database, sqlWithin } from "../../system/sqlite.ts";
import { sqlDraftScope } from "./sql.ts";

export interface Token {
  /** Unlike the name, it is never given out again. */
  id: string;
  name: string;
  role: Role;
  prefix: TreePath;
  quota: number | null;
  time: number;
}

const TOKENS = "SELECT id, name, role, prefix, quota, time FROM tokens";

export class TokenTable {
  constructor(private readonly db: Database) {}

  all(): Token[] {
    return this.db.all(`${TOKENS} ORDER BY name`);
  }

  named(name: string): Token | undefined {
    return this.db.get(`${TOKENS} WHERE name = ?`, name);
  }

  withId(id: string): Token | undefined {
    return this.db.get(`${TOKENS} WHERE id = ?`, id);
  }

  hashOf(id: string): string | undefined {
    return this.db.value("SELECT hash FROM tokens WHERE id = ?", id);
  }

  /** For a token with a quota. Each term is a running total, or a sum over the few open drafts. */
  usedBytes({ id, prefix }: Pick<Token, "id" | "prefix">): number {
    const sql = `SELECT (SELECT stored FROM tokens WHERE id = ?1)
      + (SELECT total(bytes) FROM uncommitted_totals WHERE ${sqlWithin("scope", 2)})
      + (SELECT total(size) FROM (SELECT size, ${sqlDraftScope("key")} AS scope FROM drafts)
          WHERE ${sqlWithin("scope", 2)})`;
    return this.db.value<number>(sql, id, prefix) ?? 0;
  }
}

/** The oldest are signed out beyond this, so that a script which signs in cannot fill the disk. */
const MAX_SESSIONS = 10_000;

export class SessionTable {
  constructor(private readonly db: Database) {}

  add(hash: string, name: string, now: number, expires: number): void {
    const sql = "INSERT INTO sessions (hash, name, expires) VALUES (?, ?, ?)";
    const row = this.db.insert(sql, hash, name, expires);
    this.db.run("DELETE FROM sessions WHERE expires < ? OR rowid <= ?", now, row - MAX_SESSIONS);
  }

  nameOf(hash: string, now: number): string | undefined {
    return this.db.value("SELECT name FROM sessions WHERE hash = ? AND expires > ?", hash, now);
  }

  remove(hash: string): void {
    this.db.run("DELETE FROM sessions WHERE hash = ?", hash);
  }
}
