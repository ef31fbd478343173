import { prepareSchema } from "../../../lib/store/catalog/schema.ts";
import { Database } from "../../../lib/system/sqlite.ts";
import type { Chance } from "./chance.ts";
import type { Life } from "./life.ts";

const ROT = [
  ["parts", "chunk", "DELETE FROM parts"],
  ["versions", "id", "UPDATE versions SET mtime = mtime + 1"],
  ["versions", "id", "UPDATE versions SET kind = 'deleted'"],
  ["points", "time", "DELETE FROM points"],
  ["hot", "chunk", "DELETE FROM hot"],
  ["cold", "chunk", "DELETE FROM cold"],
];
const PAGING = ["pages", "rows"];
const WRITES = ["transaction", "run", "insert", "insertIfNew"];

/** A catalog that is not synced: what a power loss can take back is inside an open transaction. */
export class CrashingCatalog implements Disposable {
  readonly #db = new Database(":memory:");

  constructor() {
    prepareSchema(this.#db);
    this.#db.exec("BEGIN");
  }

  /** The catalog as one life of the server sees it. Each record is applied in a transaction. */
  during(life: Life, afterTransaction: () => void): Database {
    const flushing = life.chance.pick([0, 3, 30, 100]);
    let depth = 0;
    const call = (method: string, parameters: unknown[]) => {
      life.requireAlive();
      const isBoundary = depth === 0 && WRITES.includes(method);
      if (isBoundary && life.fails()) {
        throw Object.assign(new Error("database or disk is full"), { code: "ERR_SQLITE_ERROR" });
      }
      depth++;
      try {
        return this.#db[method](...parameters);
      } finally {
        depth--;
        if (isBoundary && life.chance.percent(flushing)) this.#db.exec("COMMIT; BEGIN");
        if (isBoundary && method === "transaction") afterTransaction();
      }
    };
    // The paging methods read later, so each of their queries must come through here too.
    return new Proxy(this.#db, {
      get: (db, method) => PAGING.includes(method) ? db[method] : (...all) => call(method, all),
    });
  }

  /** What a flipped bit can do, and SQLite does not notice. */
  rot(chance: Chance): void {
    const [table, key, change] = chance.pick(ROT);
    const rows = this.#db.column(`SELECT ${key} FROM ${table} ORDER BY 1`);
    if (rows.length > 0) this.#db.run(`${change} WHERE ${key} = ?`, chance.pick(rows));
  }

  losePower(): void {
    this.#db.exec("ROLLBACK; BEGIN");
  }

  [Symbol.dispose](): void {
    this.#db[Symbol.dispose]();
  }
}
