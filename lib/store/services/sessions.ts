import { hash, randomBytes } from "node:crypto";
import { DAY } from "../../core/limits.ts";
import type { Database } from "../../system/sqlite.ts";

export const SESSION_MS = 30 * DAY;
/** The oldest are signed out beyond this, so that a script which signs in cannot fill the disk. */
const MAX_SESSIONS = 10_000;

/** Signed-in browsers. Only the catalog knows them, so a rebuild signs everyone out. */
export class Sessions {
  readonly #listeners = new Set<() => void>();

  constructor(private readonly db: Database, private readonly now: () => number) {}

  /** Gives the secret, which is stored only as a hash. */
  open(name: string): string {
    const secret = randomBytes(32).toString("base64url");
    const insert = "INSERT INTO sessions VALUES (?, ?, ?)";
    const row = this.db.insert(insert, hash("sha256", secret), name, this.now() + SESSION_MS);
    const expire = "DELETE FROM sessions WHERE expires < ? OR rowid <= ?";
    this.db.run(expire, this.now(), row - MAX_SESSIONS);
    return secret;
  }

  find(secret: string): string | undefined {
    const sql = "SELECT name FROM sessions WHERE hash = ? AND expires > ?";
    return this.db.value<string>(sql, hash("sha256", secret), this.now());
  }

  close(secret: string): void {
    this.db.run("DELETE FROM sessions WHERE hash = ?", hash("sha256", secret));
    for (const listener of this.#listeners) listener();
  }

  /** Calls the listener after any session has been signed out. */
  onClose(listener: () => void): Disposable {
    this.#listeners.add(listener);
    return { [Symbol.dispose]: () => void this.#listeners.delete(listener) };
  }
}
