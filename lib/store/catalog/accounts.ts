/** Device tokens, and the browsers that are signed in. */
import { hash, randomBytes } from "node:crypto";
import { DAY } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Role } from "../../core/tokens.ts";
import { sqlWithin } from "../../system/sqlite.ts";
import { Emitter } from "../base/coordination.ts";
import { sqlDraftScope, Table } from "./sql.ts";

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

export class TokenTable extends Table {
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

export const SESSION_MS = 30 * DAY;
/** The oldest are signed out beyond this, so that a script which signs in cannot fill the disk. */
const MAX_SESSIONS = 10_000;

/** Only the catalog knows them, so losing it signs everyone out. A secret is kept as its hash. */
export class Sessions extends Table {
  /** Some session has been signed out. */
  readonly closed = new Emitter();

  /** Gives the secret. */
  open(name: string, now: number): string {
    const secret = randomBytes(32).toString("base64url");
    const sql = "INSERT INTO sessions (hash, name, expires) VALUES (?, ?, ?)";
    const row = this.db.insert(sql, hash("sha256", secret), name, now + SESSION_MS);
    this.db.run("DELETE FROM sessions WHERE expires < ? OR rowid <= ?", now, row - MAX_SESSIONS);
    return secret;
  }

  find(secret: string, now: number): string | undefined {
    const sql = "SELECT name FROM sessions WHERE hash = ? AND expires > ?";
    return this.db.value(sql, hash("sha256", secret), now);
  }

  close(secret: string): void {
    this.db.run("DELETE FROM sessions WHERE hash = ?", hash("sha256", secret));
    this.closed.emit();
  }
}
