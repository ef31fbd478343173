/** Where the cold copies of each chunk are. A chunk has two while one replaces the other. */
import { type ChunkId, sizeOfAll } from "../../core/chunks.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import type { IndexedChunk, PackIndex } from "../formats/cold_pack.ts";
import { ADD_GC_CANDIDATES, CHUNK, ChunkIndex, numbersOf, type StoredChunk } from "./chunks.ts";
import { type Pack, Packs } from "./packs.ts";
import { sqlIsUsed, sqlList, Table } from "./sql.ts";

/** Where a block lies in its pack. */
export interface Block {
  block: number;
  pack: string;
  offset: number;
  stored: number;
  size: number;
  compressed: number;
}

export interface ColdCopy extends Block {
  /** The chunk's number, and its offset in the unpacked block. */
  n: number;
  within: number;
  damaged: number;
  /** 0 until the pack has been read back. */
  checked: number;
}

const BLOCK = "b.n AS block, p.name AS pack, b.offset, b.stored, b.size, b.compressed";

export class ColdCopies extends Table {
  private readonly chunks = new ChunkIndex(this.db);
  private readonly packs = new Packs(this.db);

  /** Indexes a durable pack, a block at a time. Its size stays 0 until the last one is in. */
  async add(name: string, size: number, { blocks }: PackIndex): Promise<void> {
    const pack = this.packs.setSize(name, "cold", 0);
    const sql = `INSERT INTO blocks (pack, offset, stored, size, compressed)
      VALUES (?, ?, ?, ?, ? LIKE '%.zst')`;
    for (const { entry, offset, stored, chunks } of blocks) {
      const rawBytes = chunks.reduce((sum, [, size]) => sum + size, 0);
      this.db.transaction(() => {
        const block = this.db.insert(sql, pack, offset, stored, rawBytes, entry);
        this.#list(block, chunks, () => true);
        this.packs.addToCounts(pack, { count: chunks.length, rawBytes, live: rawBytes });
      });
      await yieldIfDue();
    }
    this.packs.setSize(name, "cold", size);
  }

  /** Lists copies in a pack's dead space again. Takes those that it found out of `wanted`. */
  relist({ n, name }: Pack, index: PackIndex, wanted: Set<ChunkId>): void {
    this.db.transaction(() => {
      for (const [i, { block }] of this.blocksOf(name).entries()) {
        const live = this.#list(block, index.blocks[i].chunks, (id) => wanted.delete(id));
        this.packs.addToCounts(n, { live });
        // No read-back has covered these copies since they were unlisted.
        if (live > 0) this.packs.setChecked(name, 0);
      }
    });
  }

  /** Gives the bytes that it listed. */
  #list(block: number, chunks: IndexedChunk[], isWanted: (id: ChunkId) => boolean): number {
    let end = 0;
    const copies = chunks
      .map(([id, size, crc]) => ({ id, size, crc, within: (end += size) - size }))
      .filter(({ id }) => isWanted(id));
    const numbers = this.chunks.addCopied(copies, false);
    const sql = "INSERT OR IGNORE INTO cold (chunk, block, offset, damaged) VALUES (?, ?, ?, 0)";
    this.db.insertAll(sql, copies.map(({ within }, at) => [numbers[at], block, within]));
    return sizeOfAll(copies);
  }

  /** For each chunk, the most trusted copy first. */
  locate(numbers: number[]): ColdCopy[] {
    const sql = `SELECT ${BLOCK}, k.chunk AS n, k.offset AS within, k.damaged, p.checked
      FROM json_each(?) j CROSS JOIN cold k ON k.chunk = j.value
      CROSS JOIN blocks b ON b.n = k.block CROSS JOIN packs p ON p.n = b.pack
      ORDER BY k.damaged, p.checked DESC`;
    return this.db.all(sql, numbers);
  }

  blocksOf(name: string): Block[] {
    const sql = `SELECT ${BLOCK} FROM packs p JOIN blocks b ON b.pack = p.n WHERE p.name = ?
      ORDER BY b.n`;
    return this.db.all(sql, name);
  }

  copiesIn(block: number): (StoredChunk & Pick<ColdCopy, "block" | "within" | "damaged">)[] {
    const sql = `SELECT ${CHUNK}, k.block, k.offset AS within, k.damaged FROM cold k
      CROSS JOIN chunks c ON c.n = k.chunk WHERE k.block = ? ORDER BY k.offset`;
    return this.db.all(sql, block);
  }

  /** Whether all that is listed for a pack, or for one of its blocks, is as its index says. */
  agreesWith(name: string, size: number, index: PackIndex, onlyBlock?: number): boolean {
    const blocks = this.blocksOf(name);
    const listedSize = this.packs.named(name)?.size;
    // Housekeeping may have removed it meanwhile.
    if (!listedSize) return true;
    return listedSize === size && blocks.length === index.blocks.length &&
      blocks.every((block, at) => {
        if ((onlyBlock ?? block.block) !== block.block) return true;
        const { entry, offset, stored, chunks } = index.blocks[at];
        let end = 0;
        const indexed = new Set(chunks.map((chunk) => `${(end += chunk[1]) - chunk[1]},${chunk}`));
        return block.offset === offset && block.stored === stored && block.size === end &&
          block.compressed === Number(entry.endsWith(".zst")) &&
          this.copiesIn(block.block).every((c) =>
            indexed.has(`${[c.within, c.id, c.size, c.crc]}`)
          );
      });
  }

  hasDamaged(): boolean {
    return this.db.get("SELECT 1 FROM cold WHERE damaged") !== undefined;
  }

  setDamaged(numbers: number[], { block, pack }: Block, damaged: boolean): void {
    if (numbers.length === 0) return;
    const sql = `UPDATE cold SET damaged = ? WHERE block = ? AND chunk IN ${sqlList("?")}`;
    this.db.run(sql, Number(damaged), block, numbers);
    this.packs.markForRewrite(pack);
    this.chunks.reassess(numbers);
  }

  /** For a pack that has lost its bytes from an offset on. */
  setDamagedFrom(name: string, end: number): void {
    this.db.transaction(() => {
      this.packs.markForRewrite(name);
      for (const block of this.blocksOf(name)) {
        if (block.offset + block.stored <= end) continue;
        this.setDamaged(numbersOf(this.copiesIn(block.block)), block, true);
      }
    });
  }

  drop(copies: Pick<ColdCopy, "n" | "block">[]): void {
    if (copies.length === 0) return;
    const sql = `DELETE FROM cold
      WHERE (chunk, block) IN (SELECT value ->> 0, value ->> 1 FROM json_each(?))
      RETURNING (SELECT pack FROM blocks WHERE n = cold.block) AS pack,
        (SELECT size FROM chunks WHERE n = cold.chunk) AS size`;
    this.packs.subtractLive(this.db.all(sql, copies.map(({ n, block }) => [n, block])));
    this.chunks.reassess(numbersOf(copies));
  }

  forgetPack(name: string): void {
    this.db.transaction(() => {
      for (const { block } of this.blocksOf(name)) {
        this.drop(this.copiesIn(block));
        this.db.run("DELETE FROM blocks WHERE n = ?", block);
      }
      this.packs.remove(name);
    });
  }

  /** Releases the chunks that nothing uses. A crash or a rebuild can make the catalog forget them. */
  async releaseUnused(): Promise<void> {
    const next = "SELECT min(n) FROM blocks WHERE n > ?";
    const release = `${ADD_GC_CANDIDATES} SELECT chunk FROM cold k
      WHERE block = ? AND NOT ${sqlIsUsed("k.chunk")}`;
    for (let n = this.db.value<number>(next, 0); n; n = this.db.value<number>(next, n)) {
      this.db.run(release, n);
      await yieldIfDue();
    }
  }
}
