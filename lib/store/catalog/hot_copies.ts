/** Where the hot copy of each chunk is. A chunk has at most one; any earlier one is dead space. */
import { type ChunkId, sizeOfAll } from "../../core/chunks.ts";
import { UNFINISHED_UPLOAD_MS } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import type { HotRecord } from "../formats/hot_pack.ts";
import { ADD_GC_CANDIDATES, CHUNK, ChunkIndex, numbersOf, type StoredChunk } from "./chunks.ts";
import { unlessCorrupt } from "./integrity.ts";
import { Packs } from "./packs.ts";
import { sqlIsUsed, sqlList, Table } from "./sql.ts";

export interface HotCopy {
  pack: string;
  offset: number;
  damaged: number;
  /** The last write or download. */
  used: number;
}

/** Times, up to which a chunk is to lose its hot copy, and up to which it is to have a cold one. */
export interface CoolingLimits {
  usedBy: number;
  arrivedBy: number;
}

/** A chunk's number, and the stamp of the first version that needs it. */
export interface OnlyHot {
  n: number;
  stamp: number;
}

const FIRST_VERSION = `(SELECT min(v.time) FROM parts p CROSS JOIN versions v ON v.id = p.version
  WHERE p.chunk = h.chunk)`;
const IS_SAFELY_COLD = `EXISTS (SELECT 1 FROM cold k CROSS JOIN blocks b ON b.n = k.block
  CROSS JOIN packs p ON p.n = b.pack WHERE k.chunk = h.chunk AND NOT k.damaged AND p.checked > 0)`;

/** Hot copies looked at in one go. */
const RANGE_ROWS = 4000;
const IN_RANGE = "h.chunk > ?1 AND h.chunk <= ?2";
const ADD_COPY = "INSERT INTO hot (chunk, pack, offset, used, damaged) VALUES (?, ?, ?, ?, ?)";

export class HotCopies extends Table {
  private readonly chunks = new ChunkIndex(this.db);
  private readonly packs = new Packs(this.db);

  /**
   * Lists durable records, which bring the indexed part of their pack up to `size`. `areCounted` if
   * the pack's raw bytes include them already.
   */
  add(name: string, size: number, records: HotRecord[], used: number, areCounted = false): void {
    this.db.transaction(() => {
      const pack = this.packs.setSize(name, "hot", size);
      const known = this.chunks.find(records.map(({ id }) => id));
      const firsts = new Map<ChunkId, HotRecord>();
      const others: HotRecord[] = [];
      for (const record of records) {
        if (known.has(record.id) || firsts.has(record.id)) others.push(record);
        else firsts.set(record.id, record);
      }
      const fresh = [...firsts.values()];
      const numbers = this.chunks.addNew(fresh);
      this.db.insertAll(
        ADD_COPY,
        fresh.map(({ offset, damaged }, at) => [numbers[at], pack, offset, used, damaged ? 1 : 0]),
      );
      const replacing = others.filter((record) => this.#replace(pack, record, used));
      this.packs.addToCounts(pack, {
        rawBytes: areCounted ? 0 : sizeOfAll(records),
        live: sizeOfAll(fresh) + sizeOfAll(replacing),
      });
    });
  }

  /** Lists a copy in place of any earlier one. False if it is damaged and a good one exists. */
  #replace(pack: number, record: HotRecord, used: number): boolean {
    const { id, offset, damaged = false } = record;
    if (damaged && this.chunks.find([id]).get(id)?.good) return false;
    const [n] = this.chunks.addCopied([record], damaged);
    const [earlier] = this.#unlist([n]);
    this.db.run(ADD_COPY, n, pack, offset, Math.max(used, earlier?.used ?? used), Number(damaged));
    return true;
  }

  /** By chunk number. */
  locate(numbers: number[]): Map<number, HotCopy> {
    const sql = `SELECT h.chunk AS n, p.name AS pack, h.offset, h.damaged, h.used
      FROM json_each(?) j CROSS JOIN hot h ON h.chunk = j.value CROSS JOIN packs p ON p.n = h.pack`;
    const copies = this.db.all<HotCopy & { n: number }>(sql, numbers);
    return new Map(copies.map((copy) => [copy.n, copy]));
  }

  /** The chunks whose hot copy is in a pack, in the order in which they lie there. */
  chunksIn(name: string): StoredChunk[] {
    const sql = `SELECT ${CHUNK} FROM hot h CROSS JOIN chunks c ON c.n = h.chunk
      WHERE h.pack = (SELECT n FROM packs WHERE name = ?) ORDER BY h.offset`;
    return this.db.all(sql, name);
  }

  /** Records a write or a download, which keeps the hot copies for a while. */
  touch(numbers: number[], time: number): void {
    const sql = `UPDATE hot SET used = ?2 WHERE chunk IN ${sqlList("?1")} AND used < ?2`;
    this.db.run(sql, numbers, time);
  }

  setDamaged(n: number, { pack }: HotCopy, damaged: boolean): void {
    this.db.transaction(() => {
      this.db.run("UPDATE hot SET damaged = ? WHERE chunk = ?", Number(damaged), n);
      this.packs.markForRewrite(pack);
      this.chunks.reassess([n]);
    });
  }

  drop(numbers: number[]): void {
    this.db.transaction(() => {
      this.#unlist(numbers);
      this.chunks.reassess(numbers);
    });
  }

  #unlist(numbers: number[]): { used: number }[] {
    const sql = `DELETE FROM hot WHERE chunk IN ${sqlList("?")}
      RETURNING pack, used, (SELECT size FROM chunks WHERE n = hot.chunk) AS size`;
    const copies = this.db.all<{ pack: number; used: number; size: number }>(sql, numbers);
    this.packs.subtractLive(copies);
    return copies;
  }

  /** Where the last listed copy in a pack ends. */
  endOfListed(name: string): number {
    const sql = `SELECT max(h.offset + c.size) FROM hot h JOIN chunks c ON c.n = h.chunk
      WHERE h.pack = (SELECT n FROM packs WHERE name = ?)`;
    return this.db.value<number>(sql, name) ?? 0;
  }

  forgetPack(name: string): void {
    this.db.transaction(() => {
      this.drop(numbersOf(this.chunksIn(name)));
      this.packs.remove(name);
    });
  }

  /** In pages, the needed chunks that are idle by one moment, or lack a cold copy and came by another. */
  async *due({ usedBy, arrivedBy }: CoolingLimits): AsyncGenerator<{ n: number; size: number }[]> {
    const sql = `SELECT c.n, c.size FROM hot h JOIN chunks c ON c.n = h.chunk
      WHERE ${IN_RANGE} AND NOT h.damaged AND ${sqlIsUsed("h.chunk")}
        AND (h.used <= ?3 OR (NOT ${IS_SAFELY_COLD} AND (h.used <= ?4 OR ${FIRST_VERSION} <= ?5)))`;
    const stamp = this.labels.stampAt(arrivedBy);
    for await (const range of this.#ranges()) {
      yield this.db.all(sql, ...range, usedBy, arrivedBy, stamp);
    }
  }

  /** Releases the chunks that nothing needs, if they are damaged or were sent too long ago. */
  async releaseExpired(now: number): Promise<void> {
    const sql = `${ADD_GC_CANDIDATES} SELECT chunk FROM hot h
      WHERE ${IN_RANGE} AND (used <= ?3 OR damaged) AND NOT ${sqlIsUsed("h.chunk")}`;
    for await (const range of this.#ranges()) {
      this.db.run(sql, ...range, now - UNFINISHED_UPLOAD_MS);
      // A clock that was ahead must not keep them hot until then.
      this.db.run(`UPDATE hot AS h SET used = ?3 WHERE ${IN_RANGE} AND used > ?3`, ...range, now);
    }
  }

  /** When the first copy will be due: to cool if it is needed, and else to expire. */
  async nextDue(coldAfter: number): Promise<number> {
    const sql = `SELECT min(used + iif(${sqlIsUsed("h.chunk")}, ?3, ${UNFINISHED_UPLOAD_MS}))
      FROM hot h WHERE ${IN_RANGE} AND NOT damaged`;
    let due = Infinity;
    for await (const range of this.#ranges()) {
      due = Math.min(due, this.db.value<number>(sql, ...range, coldAfter) ?? Infinity);
    }
    return due;
  }

  /**
   * The oldest version with a chunk that is only hot. It looks at every hot copy, unless the answer
   * that it gave before still stands.
   */
  async firstOnlyHot(before?: OnlyHot): Promise<OnlyHot | undefined> {
    const sql = `SELECT n, min(stamp) AS stamp FROM (SELECT h.chunk AS n, ${FIRST_VERSION} AS stamp
      FROM hot h WHERE ${IN_RANGE} AND NOT h.damaged AND NOT ${IS_SAFELY_COLD})`;
    if (before && this.db.get<OnlyHot>(sql, before.n - 1, before.n)?.stamp === before.stamp) {
      return before;
    }
    let first: OnlyHot | undefined;
    for await (const range of this.#ranges()) {
      const found = this.db.get<OnlyHot>(sql, ...range);
      if (found?.stamp && found.stamp < (first?.stamp ?? Infinity)) first = found;
    }
    return first;
  }

  /** Takes each last use from an older catalog. A cold chunk that was not hot there gets `dropped`. */
  async takeUsesFrom(old: HotCopies | undefined, dropped: number): Promise<void> {
    const copies = `SELECT c.n, c.id, EXISTS (SELECT 1 FROM cold WHERE chunk = c.n AND NOT damaged)
      AS isCold FROM hot h JOIN chunks c ON c.n = h.chunk WHERE ${IN_RANGE}`;
    const lastUse = "SELECT used FROM hot WHERE chunk = (SELECT n FROM chunks WHERE id = ?)";
    for await (const range of this.#ranges()) {
      const rows = this.db.all<{ n: number; id: Uint8Array; isCold: number }>(copies, ...range);
      this.db.transaction(() => {
        for (const { n, id, isCold } of rows) {
          const used = unlessCorrupt(() => old?.db.value<number>(lastUse, id)) ??
            (isCold ? dropped : undefined);
          if (used !== undefined) this.db.run("UPDATE hot SET used = ? WHERE chunk = ?", used, n);
        }
      });
    }
  }

  /** Pages through the copies as ranges of chunk numbers: after the first, up to the second. */
  async *#ranges(): AsyncGenerator<[number, number]> {
    const last = this.db.value<number>("SELECT max(chunk) FROM hot") ?? 0;
    const rangeEnd = "SELECT chunk FROM hot WHERE chunk > ? ORDER BY chunk LIMIT 1 OFFSET ?";
    for (let after = 0; after < last; await yieldIfDue()) {
      const end = this.db.value<number>(rangeEnd, after, RANGE_ROWS) ?? last;
      yield [after, end];
      after = end;
    }
  }
}
