import { yieldIfDue } from "../../core/scheduling.ts";
import type { Database } from "../../system/sqlite.ts";
import type { PackIndex } from "../formats/cold_pack.ts";
import type { ChunkIndex } from "./chunks.ts";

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
  /** The chunk's offset in the unpacked block. */
  within: number;
  damaged: number;
  /** 0 until the pack has been read back. */
  checked: number;
}

const BLOCK = "b.n AS block, p.name AS pack, b.offset, b.stored, b.size, b.compressed";

/** Where the cold copies of each chunk are. A chunk has two while one replaces the other. */
export class ColdCopies {
  constructor(private readonly db: Database, private readonly chunks: ChunkIndex) {}

  /** By name. The size is 0 if indexing was broken off. */
  packSizes(): Map<string, number> {
    const sql = "SELECT name, size FROM packs WHERE tier = 'cold'";
    const packs = this.db.all<{ name: string; size: number }>(sql);
    return new Map(packs.map(({ name, size }) => [name, size]));
  }

  /** Indexes a durable pack, a block at a time. */
  async add(name: string, size: number, { blocks }: PackIndex): Promise<void> {
    const pack = this.db.insert("INSERT INTO packs (name, tier, size) VALUES (?, 'cold', 0)", name);
    for (const { entry, offset, stored, chunks } of blocks) {
      const raw = chunks.reduce((sum, [, size]) => sum + size, 0);
      this.db.transaction(() => {
        const block = this.db.insert(
          "INSERT INTO blocks (pack, offset, stored, size, compressed) VALUES (?, ?, ?, ?, ?)",
          ...[pack, offset, stored, raw, Number(entry.endsWith(".zst"))],
        );
        let within = 0;
        for (const [id, size, crc] of chunks) {
          const n = this.chunks.numberOfCopy(id, size, crc, false);
          this.db.run("INSERT OR IGNORE INTO cold VALUES (?, ?, ?, 0)", n, block, within);
          within += size;
        }
        const count = `UPDATE packs SET count = count + ?1, held = held + ?2, live = live + ?2
          WHERE n = ?3`;
        this.db.run(count, chunks.length, raw, pack);
      });
      await yieldIfDue();
    }
    this.db.run("UPDATE packs SET size = ? WHERE n = ?", size, pack);
  }

  /** The most trusted first. */
  locate(n: number): ColdCopy[] {
    return this.db.all<ColdCopy>(
      `SELECT ${BLOCK}, c.offset AS within, c.damaged, p.checked FROM cold c
        JOIN blocks b ON b.n = c.block JOIN packs p ON p.n = b.pack
        WHERE c.chunk = ? ORDER BY c.damaged, p.checked DESC`,
      n,
    );
  }

  block(n: number): Block {
    const sql = `SELECT ${BLOCK} FROM blocks b JOIN packs p ON p.n = b.pack WHERE b.n = ?`;
    return this.db.get<Block>(sql, n)!;
  }

  blocksOf(name: string): Block[] {
    const sql = `SELECT ${BLOCK} FROM packs p JOIN blocks b ON b.pack = p.n WHERE p.name = ?
      ORDER BY b.n`;
    return this.db.all<Block>(sql, name);
  }

  copiesIn(block: number): { n: number; within: number; damaged: number }[] {
    const sql = "SELECT chunk AS n, offset AS within, damaged FROM cold WHERE block = ? ORDER BY 2";
    return this.db.all(sql, block);
  }

  setDamaged(n: number, block: number, damaged: boolean): void {
    const mark = "UPDATE cold SET damaged = ? WHERE chunk = ? AND block = ?";
    this.db.run(mark, Number(damaged), n, block);
    const flag = "UPDATE packs SET flawed = 1 WHERE n = (SELECT pack FROM blocks WHERE n = ?)";
    this.db.run(flag, block);
    this.chunks.reassess(n);
  }

  /** For a pack that has lost its bytes from an offset on. */
  setDamagedFrom(name: string, end: number): void {
    this.db.transaction(() => {
      this.db.run("UPDATE packs SET flawed = 1 WHERE name = ?", name);
      for (const { block, offset, stored } of this.blocksOf(name)) {
        if (offset + stored <= end) continue;
        for (const { n } of this.copiesIn(block)) this.setDamaged(n, block, true);
      }
    });
  }

  /** Unlists the older copies of a chunk whose copy in this block has just been read back. */
  supersede(n: number, block: number): void {
    const sql = "SELECT block FROM cold WHERE chunk = ? AND block < ?";
    for (const older of this.db.column<number>(sql, n, block)) this.drop(n, older);
  }

  drop(n: number, block: number): void {
    if (this.db.run("DELETE FROM cold WHERE chunk = ? AND block = ?", n, block) === 0) return;
    this.db.run(
      `UPDATE packs SET live = live - (SELECT size FROM chunks WHERE n = ?)
        WHERE n = (SELECT pack FROM blocks WHERE n = ?)`,
      n,
      block,
    );
    this.chunks.reassess(n);
  }

  forgetPack(name: string): void {
    this.db.transaction(() => {
      for (const { block } of this.blocksOf(name)) {
        for (const { n } of this.copiesIn(block)) this.drop(n, block);
        this.db.run("DELETE FROM blocks WHERE n = ?", block);
      }
      this.db.run("DELETE FROM packs WHERE name = ?", name);
    });
  }
}
