import type { ChunkId } from "../../core/chunks.ts";
import type { Database } from "../../system/sqlite.ts";
import type { ChunkIndex } from "./chunks.ts";

/** A record of a hot pack. */
export interface HotRecord {
  id: ChunkId;
  /** Of the chunk's bytes. */
  offset: number;
  size: number;
  crc: number;
  damaged?: boolean;
}

export interface HotCopy {
  pack: string;
  offset: number;
  damaged: number;
}

const ADD_COPY = "INSERT INTO hot VALUES (?, ?, ?, ?, ?)";

/** Where the hot copy of each chunk is. A chunk has at most one; any earlier one is dead space. */
export class HotCopies {
  constructor(private readonly db: Database, private readonly chunks: ChunkIndex) {}

  /** How much of each hot pack has been indexed, by name. */
  packSizes(): Map<string, number> {
    const sql = "SELECT name, size FROM packs WHERE tier = 'hot'";
    const packs = this.db.all<{ name: string; size: number }>(sql);
    return new Map(packs.map(({ name, size }) => [name, size]));
  }

  /** Indexes durable records, which bring the indexed part of their pack up to `size`. */
  add(name: string, size: number, records: HotRecord[], used: number): void {
    this.db.transaction(() => {
      const pack = this.db.value<number>(
        `INSERT INTO packs (name, tier, size) VALUES (?1, 'hot', ?2)
          ON CONFLICT DO UPDATE SET size = ?2 RETURNING n`,
        name,
        size,
      )!;
      const known = this.chunks.findAll(records.map(({ id }) => id));
      const firsts = new Map<ChunkId, HotRecord>();
      const others: HotRecord[] = [];
      for (const record of records) {
        if (known.has(record.id) || firsts.has(record.id)) others.push(record);
        else firsts.set(record.id, record);
      }
      this.#listNew(pack, [...firsts.values()], used);
      const listed = [...firsts.values(), ...others.filter((each) => this.#list(pack, each, used))];
      const count = "UPDATE packs SET held = held + ?, live = live + ? WHERE n = ?";
      this.db.run(count, bytesOf(records), bytesOf(listed), pack);
    });
  }

  /** Lists the first copies of chunks that the catalog has never heard of. */
  #listNew(pack: number, records: HotRecord[], used: number): void {
    const numbers = this.chunks.addAll(records);
    this.db.insertAll(
      ADD_COPY,
      records.map(({ offset, damaged }, at) => [numbers[at], pack, offset, used, damaged ? 1 : 0]),
    );
  }

  /** Lists a copy in place of any earlier one. False if it is damaged and a good one exists. */
  #list(
    pack: number,
    { id, offset, size, crc, damaged = false }: HotRecord,
    used: number,
  ): boolean {
    if (damaged && this.chunks.find(id)?.good) return false;
    const n = this.chunks.numberOfCopy(id, size, crc, damaged);
    const earlier = this.db.value<number>("SELECT used FROM hot WHERE chunk = ?", n);
    if (earlier !== undefined) this.#unlist(n);
    this.db.run(ADD_COPY, n, pack, offset, Math.max(used, earlier ?? used), Number(damaged));
    return true;
  }

  locate(n: number): HotCopy | undefined {
    return this.db.get<HotCopy>(
      `SELECT p.name AS pack, h.offset, h.damaged FROM hot h JOIN packs p ON p.n = h.pack
        WHERE h.chunk = ?`,
      n,
    );
  }

  setDamaged(n: number, damaged: boolean): void {
    this.db.transaction(() => {
      this.db.run("UPDATE hot SET damaged = ? WHERE chunk = ?", Number(damaged), n);
      this.db.run(
        "UPDATE packs SET flawed = 1 WHERE n = (SELECT pack FROM hot WHERE chunk = ?)",
        n,
      );
      this.chunks.reassess(n);
    });
  }

  drop(n: number): void {
    this.#unlist(n);
    this.chunks.reassess(n);
  }

  /** The chunks whose hot copy is in a pack, in the order in which they lie there. */
  chunksIn(name: string): number[] {
    return this.db.column<number>(
      "SELECT chunk FROM hot WHERE pack = (SELECT n FROM packs WHERE name = ?) ORDER BY offset",
      name,
    );
  }

  /** Makes a pack end with its last listed copy, and gives that size. */
  cutBack(name: string): number {
    return this.db.value<number>(
      `UPDATE packs SET size = coalesce((SELECT max(h.offset + c.size) FROM hot h
        JOIN chunks c ON c.n = h.chunk WHERE h.pack = packs.n), 0) WHERE name = ? RETURNING size`,
      name,
    )!;
  }

  forgetPack(name: string): void {
    this.db.transaction(() => {
      for (const n of this.chunksIn(name)) this.drop(n);
      this.db.run("DELETE FROM packs WHERE name = ?", name);
    });
  }

  #unlist(n: number): void {
    this.db.run(
      `UPDATE packs SET live = live - (SELECT size FROM chunks WHERE n = ?1)
        WHERE n = (SELECT pack FROM hot WHERE chunk = ?1)`,
      n,
    );
    this.db.run("DELETE FROM hot WHERE chunk = ?", n);
  }
}

function bytesOf(records: HotRecord[]): number {
  return records.reduce((sum, { size }) => sum + size, 0);
}
