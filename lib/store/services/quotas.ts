import { Buffer } from "node:buffer";
import { LarderError } from "../../core/errors.ts";
import { KiB, OVERHEAD } from "../../core/limits.ts";
import { TEXT_ATTRIBUTES } from "../../core/metadata.ts";
import { isWithin, type TreePath } from "../../core/paths.ts";
import type { PassBegun } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { ADMIN_NAME } from "../../core/tokens.ts";
import { formatSize } from "../../core/units.ts";
import type { Token, Usage } from "../catalog/accounts.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { VersionRecord } from "../formats/journal_records.ts";

/** On whose account something is stored. */
export interface QuotaAccount {
  /** A token's id. */
  id: string;
  /** Bytes that count already as a tus upload, and are now on their way into a version. */
  credit?: number;
}

export const ADMIN_ACCOUNT: QuotaAccount = { id: ADMIN_NAME };

/** So that a few files of just the quota's size fit into it. */
const FREE_OVERHEAD = 64 * KiB;

/** What versions will count beside their content. Deletions are never refused. */
export function overheadOf(versions: VersionRecord[]): number {
  return versions.filter(({ kind }) => kind !== "deleted").reduce((sum, version) => {
    const text = [version.path, ...TEXT_ATTRIBUTES.map((name) => version[name] ?? "")].join("");
    return sum + OVERHEAD.name + Buffer.byteLength(text) +
      OVERHEAD.chunk * (version.chunks?.length ?? 0);
  }, 0);
}

export function tokenRevoked(): LarderError {
  return new LarderError("unauthorized", "This token has been revoked.", "Ask for a new one.");
}

/**
 * What a token may still store. Nothing here depends on what other subtrees hold: a chunk that
 * deduplication saves costs as much as a new one, or the quota would tell who else has it.
 */
export class Quotas {
  /** Bytes that the catalog does not know of: of tus uploads, and of batches being written. */
  readonly #outside = new Map<TreePath, Usage>();

  constructor(
    private readonly catalog: Pick<Catalog, "tokens" | "uncommitted" | "tryWrite">,
    private readonly now: () => number,
  ) {}

  isRevoked(id: string): boolean {
    return id !== ADMIN_ACCOUNT.id && !this.catalog.tokens.withId(id);
  }

  /** For a token with a quota. */
  used(
    token: Pick<Token, "id" | "prefix">,
    { bytes = 0, overhead = 0 }: Partial<Usage> = {},
  ): number {
    this.catalog.tryWrite(() => this.catalog.uncommitted.expireChunks(this.now()));
    const outside = [...this.#outside].filter(([scope]) => isWithin(scope, token.prefix));
    for (const usage of [this.catalog.tokens.usage(token), ...outside.map(([, each]) => each)]) {
      bytes += usage.bytes;
      overhead += usage.overhead;
    }
    return bytes + Math.max(0, overhead - FREE_OVERHEAD);
  }

  /** Nothing for a token without a quota. */
  room({ id }: QuotaAccount): PassBegun["room"] {
    const { tokens } = this.catalog;
    const token = tokens.withId(id);
    if (!token || token.quota === null) return undefined;
    return { bytes: token.quota - this.used(token), unfinished: tokens.uncommittedBytes(token) };
  }

  /**
   * Refuses a revoked token, and more than its quota has room for. `alreadyUsed` gives how many of
   * the bytes are in its use already.
   */
  require(
    { id, credit = 0 }: QuotaAccount,
    more: Partial<Usage> = {},
    alreadyUsed = (): number => 0,
  ): void {
    if (id === ADMIN_ACCOUNT.id) return;
    const token = this.catalog.tokens.withId(id);
    if (!token) throw tokenRevoked();
    const { name, quota } = token;
    if (quota === null || !(more.bytes || more.overhead)) return;
    const counted = credit + alreadyUsed();
    const total = this.used(token, more) - counted;
    if (total <= quota) return;
    const used = this.used(token) - counted;
    if (total === used) return;
    throw new LarderError(
      "over-quota",
      `The token ${quoted(name)} has a quota of ${formatSize(quota)}. ` +
        `${formatSize(used)} is in use, and ${formatSize(total - used)} more does not fit.`,
      "Send less, or ask the admin for a token with a larger quota. Names and old versions count " +
        "too, and so do unfinished uploads until they expire.",
    );
  }

  /** Counts what the catalog does not know of. With the sign -1 it gives that back. */
  charge(scope: TreePath, usage: Usage, sign = 1): void {
    const { bytes = 0, overhead = 0 } = this.#outside.get(scope) ?? {};
    const total = { bytes: bytes + sign * usage.bytes, overhead: overhead + sign * usage.overhead };
    if (total.bytes === 0 && total.overhead === 0) this.#outside.delete(scope);
    else this.#outside.set(scope, total);
  }

  /** Keeps room for a write under way, so that two at once cannot both take the last of it. */
  reserve(account: QuotaAccount, scope: TreePath, usage: Usage): Disposable {
    this.require(account, usage);
    this.charge(scope, usage);
    return { [Symbol.dispose]: () => this.charge(scope, usage, -1) };
  }
}
