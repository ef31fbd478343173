import { Buffer } from "node:buffer";
import { hash, randomBytes, timingSafeEqual } from "node:crypto";
import { LarderError } from "../../core/errors.ts";
import { ROOT, type TreePath } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { ADMIN_NAME, grantOf, type TokenRequest } from "../../core/tokens.ts";
import type { Token } from "../catalog/accounts.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";
import type { JournalWriter, WriteTransaction } from "../journal/writer.ts";
import { tokenRevoked } from "./quotas.ts";

/** Far more than the devices of a small office. Every commit looks at all of them. */
const MAX_TOKENS = 1000;
/** So many hex digits of the hash find a token, before the whole hash is compared. */
const ID_DIGITS = 16;

interface Needs {
  catalog: Pick<Catalog, "tokens" | "uncommitted">;
  journal: JournalWriter;
  chunks: Pick<ChunkStore, "cleanupNeeded">;
  /** Gives the mirrors a moment to take the last records, and names those that have not. */
  flushMirrors(): Promise<string[]>;
}

/** Device tokens. Only the SHA-256 of each is kept, which is enough for 256 random bits. */
export class Tokens {
  readonly #revocations = new Map<string, AbortController>();

  constructor(private readonly needs: Needs) {}

  all(): Token[] {
    return this.needs.catalog.tokens.all();
  }

  named(name: string): Token | undefined {
    return this.needs.catalog.tokens.named(name);
  }

  withId(id: string): Token | undefined {
    return this.needs.catalog.tokens.withId(id);
  }

  withSecret(secret: string): Token | undefined {
    const given = hash("sha256", secret);
    const id = given.slice(0, ID_DIGITS);
    const kept = this.needs.catalog.tokens.hashOf(id);
    const isSame = kept !== undefined && timingSafeEqual(Buffer.from(given), Buffer.from(kept));
    return isSame ? this.withId(id) : undefined;
  }

  /** Aborts when the token is revoked, with an "unauthorized" error as its reason. */
  revocationOf(id: string): AbortSignal {
    if (!this.#revocations.has(id)) this.#revocations.set(id, new AbortController());
    return this.#revocations.get(id)!.signal;
  }

  /** The secret cannot be had again. */
  add(request: TokenRequest): Promise<{ token: Token; secret: string }> {
    return this.needs.journal.transaction(async (txn) => {
      const grant = grantOf(request);
      if (this.named(grant.name)) {
        throw new LarderError(
          "conflict",
          `There is a token named ${quoted(grant.name)} already.`,
          "Choose another name, or revoke that token first.",
        );
      }
      if (this.all().length >= MAX_TOKENS) {
        const message = `The server has reached the limit of ${MAX_TOKENS} tokens.`;
        throw new LarderError("too-large", message, "Revoke those that are not in use.");
      }
      const secret = randomBytes(32).toString("hex");
      const hashed = hash("sha256", secret);
      const id = hashed.slice(0, ID_DIGITS);
      await txn.write({ type: "token", id, hash: hashed, ...grant });
      return { token: this.withId(id)!, secret };
    });
  }

  /**
   * Ends a token, its requests and its unfinished uploads. What it has committed stays. Gives the
   * mirrors that do not know of it yet.
   */
  async revoke(name: string): Promise<string[]> {
    await this.needs.journal.transaction(async (txn) => {
      const token = this.named(name);
      if (!token) throw noSuchToken(name);
      await txn.write({ type: "revoke", name });
      this.#revocations.get(token.id)?.abort(tokenRevoked());
      this.#revocations.delete(token.id);
      await this.#dropUncommitted(txn, token.prefix);
    });
    return await this.needs.flushMirrors();
  }

  /** Chunks and drafts belong to a prefix, so they stay while another token may have sent them. */
  async #dropUncommitted(txn: WriteTransaction, prefix: TreePath): Promise<void> {
    const { catalog: { uncommitted }, chunks } = this.needs;
    const isShared = this.all().some((token) => token.prefix === prefix && token.role !== "read");
    if (prefix === ROOT || isShared) return;
    for (const { version, scope } of uncommitted.drafts()) {
      if (scope === prefix) await txn.write({ type: "abandon", version });
    }
    uncommitted.releaseChunks(prefix);
    chunks.cleanupNeeded.emit();
  }
}

function noSuchToken(name: string): LarderError {
  if (name === ADMIN_NAME) {
    return new LarderError(
      "usage",
      "The server's own token cannot be revoked.",
      "Replace the file admin-token or LARDER_ADMIN_TOKEN, and restart the server.",
    );
  }
  const message = `There is no token named ${quoted(name.slice(0, 100))}.`;
  return new LarderError("not-found", message, "See which there are with: larder token list.");
}
