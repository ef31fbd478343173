/** Collections that may outgrow memory, kept in temporary files. */
import { PAGE_ENTRIES } from "../core/limits.ts";
import { Database } from "./sqlite.ts";

/** A list of plain data of any length, of which one page at a time is in memory. */
export class Spool<Item> implements Disposable {
  #database?: Database;
  #storedPages = 0;
  #tail: Item[] = [];

  get length(): number {
    return this.#storedPages * PAGE_ENTRIES + this.#tail.length;
  }

  push(item: Item): void {
    if (this.#tail.push(item) < PAGE_ENTRIES) return;
    if (!this.#database) {
      this.#database = new Database("");
      this.#database.exec("CREATE TABLE pages (number INTEGER PRIMARY KEY, items TEXT)");
    }
    const page = JSON.stringify(this.#tail);
    this.#database.run("INSERT INTO pages VALUES (?, ?)", this.#storedPages, page);
    this.#storedPages++;
    this.#tail = [];
  }

  /** The items from an index to the end of its page. Empty at the end of the list. */
  pageFrom(index: number): Item[] {
    return this.#page(Math.floor(index / PAGE_ENTRIES)).slice(index % PAGE_ENTRIES);
  }

  *pages(): Generator<Item[]> {
    for (let number = 0; number <= this.#storedPages; number++) yield this.#page(number);
  }

  *[Symbol.iterator](): Generator<Item> {
    for (const page of this.pages()) yield* page;
  }

  *lastToFirst(): Generator<Item> {
    for (let number = this.#storedPages; number >= 0; number--) {
      yield* this.#page(number).toReversed();
    }
  }

  #page(number: number): Item[] {
    if (number === this.#storedPages) return this.#tail;
    return JSON.parse(this.#database!.value("SELECT items FROM pages WHERE number = ?", number)!);
  }

  [Symbol.dispose](): void {
    this.#database?.[Symbol.dispose]();
  }
}

/** Counts keys in a temporary file, since there may be millions. */
export class DiskCounter<Key extends string | number> implements Disposable {
  readonly #db = new Database("");

  constructor() {
    this.#db.exec("CREATE TABLE counts (key PRIMARY KEY, count INTEGER) WITHOUT ROWID; BEGIN");
  }

  add(keys: Key[]): void {
    const sql =
      "INSERT INTO counts (key, count) VALUES (?, 1) ON CONFLICT DO UPDATE SET count = count + 1";
    for (const key of keys) this.#db.run(sql, key);
  }

  has(key: Key): boolean {
    return this.#db.get("SELECT 1 FROM counts WHERE key = ?", key) !== undefined;
  }

  *pages(): Generator<[key: Key, count: number][]> {
    type Row = { key: Key; count: number };
    const sql = "SELECT key, count FROM counts WHERE key > ? ORDER BY key";
    for (const page of this.#db.pages<Row>(sql, (last) => [last?.key ?? -1])) {
      yield page.map(({ key, count }) => [key, count]);
    }
  }

  [Symbol.dispose](): void {
    this.#db[Symbol.dispose]();
  }
}

/** A map of plain data in a temporary file, in the order in which its keys were first set. */
export class DiskMap<Value> implements Disposable {
  readonly #db = new Database("");

  constructor() {
    this.#db.exec("CREATE TABLE items (key TEXT UNIQUE, value TEXT); BEGIN");
  }

  get(key: string): Value | undefined {
    const text = this.#db.value<string>("SELECT value FROM items WHERE key = ?", key);
    return text === undefined ? undefined : JSON.parse(text);
  }

  set(key: string, value: Value): void {
    const sql = "INSERT INTO items VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2";
    this.#db.run(sql, key, JSON.stringify(value));
  }

  /** Values may be set meanwhile. */
  *pages({ backwards = false } = {}): Generator<[key: string, value: Value][]> {
    type Row = { rowid: number; key: string; value: string };
    const sql = `SELECT rowid, key, value FROM items WHERE rowid ${
      backwards ? "< ? ORDER BY rowid DESC" : "> ? ORDER BY rowid"
    }`;
    const start = backwards ? Infinity : 0;
    for (const page of this.#db.pages<Row>(sql, (last) => [last?.rowid ?? start])) {
      yield page.map(({ key, value }) => [key, JSON.parse(value)]);
    }
  }

  *entries(options?: { backwards?: boolean }): Generator<[key: string, value: Value]> {
    for (const page of this.pages(options)) yield* page;
  }

  [Symbol.dispose](): void {
    this.#db[Symbol.dispose]();
  }
}
