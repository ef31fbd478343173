import assert from "node:assert/strict";
import {
  Database,
  isCorruptDatabase,
  isFullDatabase,
  removeDatabase,
  sqlWithin,
} from "../../lib/system/sqlite.ts";
import { Scratch } from "../support/scratch.ts";

function table(...paths: string[]): Database {
  const database = new Database("");
  database.exec("CREATE TABLE t (path TEXT UNIQUE)");
  for (const path of paths) add(database, path);
  return database;
}

const add = (database: Database, path?: string) => database.run("INSERT INTO t VALUES (?)", path);
const paths = (database: Database) => database.column("SELECT path FROM t ORDER BY rowid");

Deno.test("any number of rows is inserted whole and in order", () => {
  for (const length of [0, 1, 31, 32, 33, 64, 100]) {
    using database = new Database("");
    database.exec("CREATE TABLE t (a, b, c)");
    const rows = Array.from({ length }, (_, i) => [`row ${length - i}`, i % 2 ? i : undefined]);
    assert.equal(database.insertAll("INSERT INTO t VALUES (upper(?), 7, ?)", rows), length);
    assert.deepEqual(
      database.all("SELECT * FROM t ORDER BY rowid").map(Object.values),
      Array.from({ length }, (_, i) => [`ROW ${length - i}`, 7, i % 2 ? i : null]),
    );
  }
});

Deno.test("a failed transaction undoes its own work and no more", () => {
  using database = table("taken");
  const failing = () => database.transaction(() => add(database, "lost") + add(database, "taken"));
  assert.throws(failing, /UNIQUE/);
  database.transaction(() => {
    add(database, "kept");
    assert.throws(failing, /UNIQUE/);
  });
  assert.deepEqual(paths(database), ["taken", "kept"]);
});

Deno.test("undefined is stored as NULL and read back as nothing", () => {
  using database = table();
  add(database, undefined);
  assert.deepEqual(paths(database), [null]);
  assert.equal(database.value("SELECT path FROM t"), undefined);
  assert.equal(database.value("SELECT 0"), 0);
});

Deno.test("a subtree holds a directory and what is below it, but no neighbour", () => {
  const all = ["a", "a/b", "a/😀", "a b", "a.b/c", "a0", "ab", "A/b", "%", "\u{10FFFF}"];
  using database = table(...all);
  const within = (path: string) =>
    database.column(`SELECT path FROM t WHERE ${sqlWithin("path", 1)} ORDER BY rowid`, path);
  assert.deepEqual(within("a"), ["a", "a/b", "a/😀"]);
  assert.deepEqual(within("%"), ["%"]);
  assert.deepEqual(within(""), all);
});

Deno.test("a full database is told from a corrupt one, and stays usable", () => {
  using database = table("kept");
  database.exec("PRAGMA max_page_count = 4");
  assert.throws(
    () => database.transaction(() => add(database, "x".repeat(100_000))),
    (error) => isFullDatabase(error) && !isCorruptDatabase(error),
  );
  assert.deepEqual(paths(database), ["kept"]);
});

Deno.test("a corrupt database is recognised, and removed with its side files", () => {
  using scratch = new Scratch();
  const path = scratch.write("a.db", "not a database ".repeat(100));
  assert.throws(() => {
    using database = new Database(path);
    database.all("SELECT * FROM sqlite_schema");
  }, isCorruptDatabase);
  scratch.write("a.db-wal", "stale");
  removeDatabase(path);
  assert.deepEqual([...Deno.readDirSync(scratch.path())], []);
});
