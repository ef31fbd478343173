/** The packs of both tiers, and how much of each is still listed. The one writer of `packs`. */
import { sizeOfAll } from "../../core/chunks.ts";
import type { Tier } from "../../core/metadata.ts";
import type { Parameters } from "../../system/sqlite.ts";
import { Table } from "./sql.ts";

export interface Pack {
  n: number;
  name: string;
  tier: Tier;
  /** On disk. 0 for a cold pack whose indexing was broken off. */
  size: number;
  /** Of a cold pack's chunks. */
  count: number;
  /** The raw bytes of the chunks that are still listed in it. */
  live: number;
  needsRewrite: number;
}

const PACKS = "SELECT n, name, tier, size, count, live, needs_rewrite AS needsRewrite FROM packs";

export class Packs extends Table {
  #where(condition: string, ...parameters: Parameters): Pack[] {
    return this.db.all(`${PACKS} WHERE ${condition}`, ...parameters);
  }

  named(name: string): Pack | undefined {
    return this.#where("name = ?", name)[0];
  }

  sizes(tier: Tier): Map<string, number> {
    return new Map(this.#where("tier = ?", tier).map(({ name, size }) => [name, size]));
  }

  all(): Pack[] {
    return this.#where("true");
  }

  inUse(): Pack[] {
    return this.#where("live > 0");
  }

  /** The cold packs with a copy that is not known to be damaged, oldest first. */
  worthCopying(): Pack[] {
    const hasGood = `EXISTS (SELECT 1 FROM blocks b JOIN cold c ON c.block = b.n
      WHERE b.pack = packs.n AND NOT c.damaged)`;
    return this.#where(
      `tier = 'cold' AND size > 0 AND live > 0 AND (NOT needs_rewrite OR ${hasGood}) ORDER BY name`,
    );
  }

  unused(tier: Tier): Pack[] {
    return this.#where("tier = ? AND live = 0", tier);
  }

  /** Newest first. */
  withDeadSpace(): Pack[] {
    return this.#where("live < raw_bytes ORDER BY n DESC");
  }

  needingRewrite(tier: Tier): Pack[] {
    return this.#where("tier = ? AND needs_rewrite", tier);
  }

  /** Packs with more than this share dead, or with damage. The emptiest come first. */
  wasteful(tier: Tier, share: number): Pack[] {
    const isWasteful = "live = 0 OR needs_rewrite OR raw_bytes - live > raw_bytes * ?";
    return this.#where(`tier = ? AND (${isWasteful}) ORDER BY live, n`, tier, share);
  }

  /** Whole cold packs that are under each of these, the smallest first. */
  smallerThan({ size, count, live }: Pick<Pack, "size" | "count" | "live">): Pack[] {
    const isSmall = "size < ? AND count < ? AND live < ? ORDER BY size";
    return this.#where(`tier = 'cold' AND NOT needs_rewrite AND ${isSmall}`, size, count, live);
  }

  /** The packs that exist now and have not been checked after a moment. Each is looked up in turn. */
  uncheckedSince(moment: number, now: () => number): Generator<Pack> {
    const newest = this.db.value<number>("SELECT max(n) FROM packs") ?? 0;
    const sql = `${PACKS} WHERE n > ? AND n <= ? AND (checked <= ? OR checked > ?) ORDER BY n`;
    return this.db.rows<Pack>(sql, (last) => [last?.n ?? 0, newest, moment, now()], 1);
  }

  /** By the copies themselves, not by the running count. */
  isEmpty(name: string): boolean {
    const hasCopies = `EXISTS (SELECT 1 FROM hot WHERE pack = packs.n) OR
      EXISTS (SELECT 1 FROM blocks b JOIN cold c ON c.block = b.n WHERE b.pack = packs.n)`;
    return this.#where(`name = ? AND NOT (${hasCopies})`, name).length > 0;
  }

  /** Of one tier, or of both. */
  totals(tier?: Tier): { size: number; rawBytes: number; live: number } {
    const sql = `SELECT total(size) AS size, total(raw_bytes) AS rawBytes, total(live) AS live
      FROM packs WHERE tier = coalesce(?, tier)`;
    return this.db.get(sql, tier)!;
  }

  /** Adds the pack if need be, and gives its number. */
  setSize(name: string, tier: Tier, size: number): number {
    const sql = `INSERT INTO packs (name, tier, size) VALUES (?1, ?2, ?3)
      ON CONFLICT DO UPDATE SET size = ?3 RETURNING n`;
    return this.db.value<number>(sql, name, tier, size)!;
  }

  addToCounts(n: number, { count = 0, rawBytes = 0, live = 0 }): void {
    const sql = `UPDATE packs SET count = count + ?, raw_bytes = raw_bytes + ?, live = live + ?
      WHERE n = ?`;
    this.db.run(sql, count, rawBytes, live, n);
  }

  /** Takes copies that have been unlisted out of their packs' counts. */
  subtractLive(copies: { pack: number; size: number }[]): void {
    for (const [pack, own] of Map.groupBy(copies, (copy) => copy.pack)) {
      this.addToCounts(pack, { live: -sizeOfAll(own) });
    }
  }

  markForRewrite(name: string): void {
    this.db.run("UPDATE packs SET needs_rewrite = 1 WHERE name = ?", name);
  }

  /** When it was last read whole. 0 for never. */
  setChecked(name: string, time: number): void {
    this.db.run("UPDATE packs SET checked = ? WHERE name = ?", time, name);
  }

  remove(name: string): void {
    this.db.run("DELETE FROM packs WHERE name = ?", name);
  }
}
