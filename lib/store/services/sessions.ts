import { hash, randomBytes } from "node:crypto";
import { DAY } from "../../core/limits.ts";
import { Emitter } from "../base/coordination.ts";
import type { SessionTable } from "../catalog/accounts.ts";

export const SESSION_MS = 30 * DAY;

/** Signed-in browsers. Only the catalog knows them, so losing it signs everyone out. */
export class Sessions {
  /** Some session has been signed out. */
  readonly closed = new Emitter();

  constructor(private readonly table: SessionTable, private readonly now: () => number) {}

  /** Gives the secret, which is stored only as a hash. */
  open(name: string): string {
    const secret = randomBytes(32).toString("base64url");
    this.table.add(hash("sha256", secret), name, this.now(), this.now() + SESSION_MS);
    return secret;
  }

  find(secret: string): string | undefined {
    return this.table.nameOf(hash("sha256", secret), this.now());
  }

  close(secret: string): void {
    this.table.remove(hash("sha256", secret));
    this.closed.emit();
  }
}
