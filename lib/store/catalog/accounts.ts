/** Device tokens, and the browsers that are signed in. */
import { hash, randomBytes } from "node:crypto";
import { LRUCache } from "lru-cache";
import { DAY, OVERHEAD } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Role } from "../../core/tokens.ts";
import { type Parameters, sqlWithin } from "../../system/sqlite.ts";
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

export interface Usage {
  bytes: number;
  overhead: number;
}

export class TokenTable extends Table {
  all(): Token[] {
    return this.#where("true ORDER BY name");
  }

  named(name: string): Token | undefined {
    return this.#where("name = ?", name)[0];
  }

  withId(id: string): Token | undefined {
    return this.#where("id = ?", id)[0];
  }

  #where(condition: string, ...parameters: Parameters): Token[] {
    const sql = `SELECT id, name, role, prefix, quota, time FROM tokens WHERE ${condition}`;
    return this.db.all<Token>(sql, ...parameters)
      .map((token) => ({ ...token, time: this.labels.timeOf(token.time) }));
  }

  hashOf(id: string): string | undefined {
    return this.db.value("SELECT hash FROM tokens WHERE id = ?", id);
  }

  /** For a token with a quota: the size of its files, and what their names and chunk lists take. */
  usage({ id, prefix }: Pick<Token, "id" | "prefix">): Usage {
    const within = (column: string): string => `WHERE ${sqlWithin(column, 2)}`;
    const { name, chunk } = OVERHEAD;
    const sql = `SELECT total(bytes) AS bytes, total(overhead) AS overhead FROM (
      SELECT stored AS bytes, overhead FROM tokens WHERE id = ?1
      UNION ALL SELECT bytes, ${chunk} * chunks FROM uncommitted_totals ${within("scope")}
      UNION ALL SELECT size, ${name} + octet_length(key) + ${chunk} * chunks
        FROM (SELECT *, ${sqlDraftScope("key")} AS scope FROM drafts) ${within("scope")}
      UNION ALL SELECT 0, ${name} + octet_length(path || owner || host || source)
        FROM folders ${within("path")}
      UNION ALL SELECT 0, octet_length(left_out) FROM reports ${within("folder")}
      UNION ALL SELECT 0, total(octet_length(folder || path || reason)) FROM point_gaps ${
      within("folder")
    }
      UNION ALL SELECT 0, total(${chunk} + octet_length(folder)) FROM points ${within("folder")})`;
    return this.db.get(sql, id, prefix)!;
  }

  /** The part of a token's use that is in chunks which no version or draft has yet. */
  uncommittedBytes({ prefix }: Pick<Token, "prefix">): number {
    return this.db.value("SELECT total(bytes) FROM uncommitted_totals WHERE scope = ?", prefix)!;
  }
}

export const SESSION_MS = 30 * DAY;
/** The oldest are signed out beyond this, so that a script which signs in cannot fill the disk. */
const MAX_SESSIONS = 10_000;

interface Session {
  name: string;
  expires: number;
}

/** Only the catalog knows them, so losing it signs everyone out. A secret is kept as its hash. */
export class Sessions extends Table {
  /** Some session has been signed out. */
  readonly closed = new Emitter();
  /** So that people can sign in and get their files while the disk is full. */
  readonly #unwritten = new LRUCache<string, Session>({ max: 100 });

  /** Gives the secret. */
  open(name: string, now: number): string {
    const secret = randomBytes(32).toString("base64url");
    const session = { hash: hash("sha256", secret), name, expires: now + SESSION_MS };
    this.#unwritten.set(session.hash, session);
    this.tryWrite(() => {
      const sql = "INSERT INTO sessions (hash, name, expires) VALUES (?, ?, ?)";
      const row = this.db.insert(sql, session.hash, name, session.expires);
      this.db.run("DELETE FROM sessions WHERE expires < ? OR rowid <= ?", now, row - MAX_SESSIONS);
    });
    if (this.#stored(session.hash)) this.#unwritten.delete(session.hash);
    return secret;
  }

  find(secret: string, now: number): string | undefined {
    const hashed = hash("sha256", secret);
    const { name, expires = 0 } = this.#unwritten.get(hashed) ?? this.#stored(hashed) ?? {};
    // One that was opened while the clock was far ahead must not last that much longer.
    return expires > now && expires <= now + SESSION_MS + DAY ? name : undefined;
  }

  close(secret: string): void {
    const hashed = hash("sha256", secret);
    if (!this.#unwritten.delete(hashed)) this.db.run("DELETE FROM sessions WHERE hash = ?", hashed);
    this.closed.emit();
  }

  #stored(hashed: string): Session | undefined {
    return this.db.get("SELECT name, expires FROM sessions WHERE hash = ?", hashed);
  }
}
