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
