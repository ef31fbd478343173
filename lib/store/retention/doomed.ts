import { MAX_NAMED_PATHS } from "../../core/limits.ts";
import type { Entry } from "../../core/protocol.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { Database } from "../../system/sqlite.ts";
import type { StoreParts } from "../recovery/start.ts";
import type { Stored } from "../upkeep/prune_plan.ts";

const PAGE_ROWS = 1000;

/** What the copies of a chunk take on disk, if `?2` are all its uses. A block's share is by size. */
const FREED = `SELECT c.size * (EXISTS (SELECT 1 FROM hot WHERE chunk = c.n) +
    (SELECT total(1.0 * b.stored / b.size) FROM cold k JOIN blocks b ON b.n = k.block
      WHERE k.chunk = c.n))
  FROM chunks c WHERE n = ?1
    AND NOT EXISTS (SELECT 1 FROM parts WHERE chunk = ?1 LIMIT 1 OFFSET ?2)`;

/** The versions that are to go, in order. They are kept on disk, since there may be millions. */
export class PrunePlan implements Disposable {
  count = 0;
  originalBytes = 0;
  /** The first ones, to show. */
  readonly sample: Entry[] = [];
  readonly #list = new Database("");

  constructor(private readonly parts: StoreParts) {
    this.#list.exec(`CREATE TABLE versions (n INTEGER PRIMARY KEY, id INTEGER);
      CREATE TABLE uses (chunk INTEGER PRIMARY KEY, count INTEGER); BEGIN`);
  }

  async add({ id, kind, size }: Stored): Promise<void> {
    const { db, tree } = this.parts;
    this.#list.run("INSERT INTO versions (id) VALUES (?)", id);
    this.count++;
    this.originalBytes += size;
    if (kind !== "deleted" && this.sample.length < MAX_NAMED_PATHS) {
      this.sample.push(tree.version(id)!);
    }
    const page =
      "SELECT offset, chunk FROM parts WHERE version = ? AND offset > ? ORDER BY 1 LIMIT ?";
    const use = "INSERT INTO uses VALUES (?, 1) ON CONFLICT DO UPDATE SET count = count + 1";
    for (let after = -1, more = size > 0; more; await yieldIfDue()) {
      const rows = db.all<{ offset: number; chunk: number }>(page, id, after, PAGE_ROWS);
      for (const { chunk } of rows) this.#list.run(use, chunk);
      more = rows.length === PAGE_ROWS;
      if (more) after = rows.at(-1)!.offset;
    }
  }

  /** About how much disk comes back. Ask before any of them is removed. */
  async freedBytes(): Promise<number> {
    const page = "SELECT chunk, count FROM uses WHERE chunk > ? ORDER BY chunk LIMIT ?";
    let bytes = 0;
    for (let after: number | undefined = 0; after !== undefined; await yieldIfDue()) {
      const rows: { chunk: number; count: number }[] = this.#list.all(page, after, PAGE_ROWS);
      for (const { chunk, count } of rows) {
        bytes += this.parts.db.value<number>(FREED, chunk, count) ?? 0;
      }
      after = rows.at(-1)?.chunk;
    }
    return Math.round(bytes);
  }

  /** Their ids, as many at a time as one record holds. */
  *pages(): Generator<number[]> {
    const page = "SELECT id FROM versions WHERE n > ? ORDER BY n LIMIT ?";
    for (let after = 0; after < this.count; after += PAGE_ROWS) {
      yield this.#list.column<number>(page, after, PAGE_ROWS);
    }
  }

  [Symbol.dispose](): void {
    this.#list[Symbol.dispose]();
  }
}
