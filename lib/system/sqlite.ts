import { DatabaseSync, type SQLInputValue, type StatementSync } from "node:sqlite";

/** A list is bound as JSON, for `json_each`. */
export type Parameters = (SQLInputValue | undefined | readonly unknown[])[];

/** Rows that a query gives at a time, so that none holds the event loop for long. */
export const PAGE_ROWS = 1000;

/** A longer statement gains nothing more. */
const ROWS_PER_STATEMENT = 32;

/** Deno's SQLite errors carry no result code, only SQLite's fixed text for it. */
function says(error: unknown, text: RegExp): boolean {
  return (error as { code?: string } | null)?.code === "ERR_SQLITE_ERROR" &&
    text.test((error as Error).message);
}

/** A flipped bit in the schema shows as a missing name, and one in a row can break a constraint. */
const CORRUPTION = new RegExp(
  "file is not a database|malformed|unsupported file format|corrupt|no such |has no column|" +
    "constraint failed|vtable constructor|invalid fts5|too big|datatype mismatch|does not match any",
);

export function isCorruptDatabase(error: unknown): boolean {
  const isTooLarge = (error as { code?: string } | null)?.code === "ERR_OUT_OF_RANGE" &&
    /too large to be represented/.test((error as Error).message);
  return isTooLarge || says(error, CORRUPTION);
}

export function isFullDatabase(error: unknown): boolean {
  return says(error, /database or disk is full/);
}

/** A full disk shows as an I/O error when it is the shared-memory file that cannot grow. */
export function isUnwritableDatabase(error: unknown): boolean {
  return says(error, /database or disk is full|disk I\/O error|readonly database/);
}

/** Removes a database with the side files that would otherwise be applied to its successor. */
export function removeDatabase(path: string): void {
  for (const suffix of ["-wal", "-shm", "-journal", ""]) {
    try {
      Deno.removeSync(path + suffix);
    } catch (error) {
      if (!(error instanceof Deno.errors.NotFound)) throw error;
    }
  }
}

/**
 * Gives work a database that vanishes when it is closed. It is in memory only if the work fails for
 * lack of room in the folder for temporary files. The work closes it, unless the work fails.
 */
export async function withTemporaryDatabase<Result>(
  work: (db: Database) => Promise<Result>,
): Promise<Result> {
  for (let path = "";; path = ":memory:") {
    const db = new Database(path);
    try {
      db.exec("PRAGMA cache_size = -32768");
      return await work(db);
    } catch (error) {
      db[Symbol.dispose]();
      if (path !== "" || !(isUnwritableDatabase(error) || says(error, /unable to open/))) {
        throw error;
      }
    }
  }
}

/** SQLite with each statement prepared once, and `undefined` bound as NULL. */
export class Database implements Disposable {
  readonly #connection: DatabaseSync;
  readonly #statements = new Map<string, StatementSync>();
  /** Told of each error that shows the file to be corrupt, before that error is thrown. */
  onCorruption: (error: unknown) => void = () => {};
  /** Told when an outermost `transaction` has ended well. */
  onCommit: () => void = () => {};
  /** Runs each checkpoint that this class starts. */
  aroundCheckpoint: (checkpoint: () => void) => void = (checkpoint) => checkpoint();

  /** The empty path gives a temporary database that spills to disk and vanishes when closed. */
  constructor(path: string) {
    this.#connection = new DatabaseSync(path);
  }

  exec(sql: string): void {
    this.#watch(() => this.#connection.exec(sql));
  }

  /** Gives the number of rows changed. */
  run(sql: string, ...parameters: Parameters): number {
    return this.#watch(() => this.#prepare(sql).run(...bound(parameters))).changes as number;
  }

  /** Gives the id of the new row. */
  insert(sql: string, ...parameters: Parameters): number {
    return this.#watch(() => this.#prepare(sql).run(...bound(parameters)))
      .lastInsertRowid as number;
  }

  /**
   * Inserts rows in order, several to a statement, which takes half the time. `sql` ends in the
   * `VALUES (…)` of one row. Call it inside a transaction. Gives the id of the last row.
   */
  insertAll(sql: string, rows: Parameters[]): number {
    let last = 0;
    let at = 0;
    if (rows.length >= ROWS_PER_STATEMENT) {
      const oneRow = sql.slice(sql.lastIndexOf("VALUES") + "VALUES".length);
      const several = sql + `,${oneRow}`.repeat(ROWS_PER_STATEMENT - 1);
      while (at + ROWS_PER_STATEMENT <= rows.length) {
        const parameters = ([] as Parameters).concat(...rows.slice(at, at += ROWS_PER_STATEMENT));
        last = this.insert(several, ...parameters);
      }
    }
    for (; at < rows.length; at++) last = this.insert(sql, ...rows[at]);
    return last;
  }

  /** For `INSERT OR IGNORE`: the id of the new row, or nothing if it was ignored. */
  insertIfNew(sql: string, ...parameters: Parameters): number | undefined {
    const { changes, lastInsertRowid } = this.#watch(() =>
      this.#prepare(sql).run(...bound(parameters))
    );
    return changes === 0 ? undefined : lastInsertRowid as number;
  }

  get<Row>(sql: string, ...parameters: Parameters): Row | undefined {
    return this.#watch(() => this.#prepare(sql).get(...bound(parameters))) as Row | undefined;
  }

  all<Row>(sql: string, ...parameters: Parameters): Row[] {
    return this.#watch(() => this.#prepare(sql).all(...bound(parameters))) as Row[];
  }

  /**
   * A long result, of which each page is read only when it is asked for, so the tables may change in
   * between. `after` gives the parameters that follow the last row of the page before.
   */
  *pages<Row>(sql: string, after: (last?: Row) => Parameters, size = PAGE_ROWS): Generator<Row[]> {
    let last: Row | undefined;
    while (true) {
      const page = this.all<Row>(`${sql} LIMIT ${size}`, ...after(last));
      if (page.length > 0) yield page;
      if (page.length < size) return;
      last = page.at(-1);
    }
  }

  /** Like `pages`, a row at a time. */
  *rows<Row>(sql: string, after: (last?: Row) => Parameters, size = PAGE_ROWS): Generator<Row> {
    for (const page of this.pages(sql, after, size)) yield* page;
  }

  /** The first column of the first row. NULL and no row both give nothing. */
  value<Value>(sql: string, ...parameters: Parameters): Value | undefined {
    const row = this.get<Record<string, Value | null>>(sql, ...parameters);
    for (const column in row) return row[column] ?? undefined;
    return undefined;
  }

  /** The first column of every row. */
  column<Value>(sql: string, ...parameters: Parameters): Value[] {
    return this.all<Record<string, Value>>(sql, ...parameters).map((row) => Object.values(row)[0]);
  }

  /** All of the work or none of it. The work must not await. */
  transaction<Result>(work: () => Result): Result {
    const nested = this.#connection.isTransaction;
    this.exec(nested ? "SAVEPOINT nested" : "BEGIN");
    let result: Result;
    try {
      result = work();
      this.exec(nested ? "RELEASE nested" : "COMMIT");
    } catch (error) {
      // After some failures, a full disk among them, SQLite has rolled back by itself.
      if (this.#connection.isTransaction) {
        this.exec(nested ? "ROLLBACK TO nested; RELEASE nested" : "ROLLBACK");
      }
      throw error;
    }
    if (!nested) this.onCommit();
    return result;
  }

  /** The pages in the write-ahead log, or 0 if the database has them all. Not in a transaction. */
  logLength(): number {
    const sql = "PRAGMA wal_checkpoint(NOOP)";
    const { log, checkpointed } = this.get<{ log: number; checkpointed: number }>(sql)!;
    return log > checkpointed ? log : 0;
  }

  /** Moves the write-ahead log into the database, if that can be done now. */
  checkpoint(mode: "PASSIVE" | "TRUNCATE" = "PASSIVE"): void {
    if (this.#connection.isTransaction) return;
    this.aroundCheckpoint(() => this.exec(`PRAGMA wal_checkpoint(${mode})`));
  }

  #watch<Result>(work: () => Result): Result {
    try {
      return work();
    } catch (error) {
      if (isCorruptDatabase(error)) this.onCorruption(error);
      throw error;
    }
  }

  #prepare(sql: string): StatementSync {
    let statement = this.#statements.get(sql);
    if (!statement) {
      // SQLite compiles a statement anew at every run if its limit is a bare parameter.
      statement = this.#connection.prepare(sql.replaceAll("LIMIT ?", "LIMIT +?"));
      this.#statements.set(sql, statement);
    }
    return statement;
  }

  [Symbol.dispose](): void {
    this.#statements.clear();
    if (this.#connection.isOpen) this.#connection.close();
  }
}

function bound(parameters: Parameters): SQLInputValue[] {
  for (let i = 0; i < parameters.length; i++) {
    if (Array.isArray(parameters[i])) parameters[i] = JSON.stringify(parameters[i]);
    else parameters[i] ??= null;
  }
  return parameters as SQLInputValue[];
}

/**
 * SQL that is true where a column holds the path in parameter `?n` or one below it, in a form that
 * can use an index. No text sorts after a blob, which makes the root's range open-ended.
 */
export function sqlWithin(column: string, n: number): string {
  return `(${column} >= ?${n} AND ${column} < iif(?${n} = '', x'', ?${n} || '0')
    AND (?${n} = '' OR ${column} = ?${n} OR ${column} > ?${n} || '/'))`;
}
