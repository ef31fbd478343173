import { LarderError } from "../../core/errors.ts";
import { isWithin, type TreePath } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { ADMIN_NAME } from "../../core/tokens.ts";
import { formatSize } from "../../core/units.ts";
import type { Token } from "../catalog/accounts.ts";
import type { Catalog } from "../catalog/catalog.ts";

/** On whose account something is stored. */
export interface QuotaAccount {
  /** A token's id. */
  id: string;
  /** Bytes that count already as a tus upload, and are now on their way into a version. */
  credit?: number;
}

export const ADMIN_ACCOUNT: QuotaAccount = { id: ADMIN_NAME };

export function tokenRevoked(): LarderError {
  return new LarderError("unauthorized", "This token has been revoked.", "Ask for a new one.");
}

/**
 * What a token may still store. Nothing here depends on what other subtrees hold: a chunk that
 * deduplication saves costs as much as a new one, or the quota would tell who else has it.
 */
export class Quotas {
  /** Bytes that the catalog does not know of: of tus uploads, and of batches being written. */
  readonly #outside = new Map<TreePath, number>();

  constructor(
    private readonly catalog: Pick<Catalog, "tokens" | "uncommitted" | "tryWrite">,
    private readonly now: () => number,
  ) {}

  isRevoked(id: string): boolean {
    return id !== ADMIN_ACCOUNT.id && !this.catalog.tokens.withId(id);
  }

  /** For a token with a quota. */
  used({ id, prefix }: Pick<Token, "id" | "prefix">): number {
    this.catalog.tryWrite(() => this.catalog.uncommitted.expireChunks(this.now()));
    let used = this.catalog.tokens.usedBytes({ id, prefix });
    for (const [scope, bytes] of this.#outside) if (isWithin(scope, prefix)) used += bytes;
    return used;
  }

  /**
   * Refuses a revoked token, and more bytes than its quota has room for. `alreadyUsed` gives how many
   * of them are in its use already.
   */
  require({ id, credit = 0 }: QuotaAccount, bytes: number, alreadyUsed = (): number => 0): void {
    if (id === ADMIN_ACCOUNT.id) return;
    const token = this.catalog.tokens.withId(id);
    if (!token) throw tokenRevoked();
    const { name, prefix, quota } = token;
    if (quota === null || bytes === 0) return;
    const used = this.used({ id, prefix }) - credit - alreadyUsed();
    if (used + bytes <= quota) return;
    throw new LarderError(
      "over-quota",
      `The token ${quoted(name)} has a quota of ${formatSize(quota)}. ` +
        `${formatSize(used)} is in use, and ${formatSize(bytes)} more does not fit.`,
      "Send less, or ask the admin for a token with a larger quota. Old versions count too, " +
        "and so do unfinished uploads until they expire.",
    );
  }

  /** Counts bytes that the catalog does not know of. A negative number gives them back. */
  charge(scope: TreePath, bytes: number): void {
    const total = (this.#outside.get(scope) ?? 0) + bytes;
    if (total === 0) this.#outside.delete(scope);
    else this.#outside.set(scope, total);
  }

  /** Keeps room for a write under way, so that two at once cannot both take the last of it. */
  reserve(account: QuotaAccount, scope: TreePath, bytes: number): Disposable {
    this.require(account, bytes);
    this.charge(scope, bytes);
    return { [Symbol.dispose]: () => this.charge(scope, -bytes) };
  }
}
