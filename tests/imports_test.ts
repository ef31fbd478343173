import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { join, posix } from "node:path";
import { PROJECT } from "./support/running.ts";

/** What each part may import besides itself. A new folder in lib/ has to be given its place here. */
const MAY_IMPORT: Record<string, string[]> = {
  core: ["deno.json"],
  system: ["core"],
  store: ["core", "system"],
  web: ["core"],
  server: ["core", "system", "store", "web"],
  client: ["core", "system"],
  scripts: ["deno.json", "core", "system", "store", "web", "server", "client"],
};

/** A subfolder imports only from those before it. The files beside the subfolders come last. */
const LAYERS: Record<string, string[]> = {
  store: "base formats backends catalog journal chunks services upkeep recovery".split(" "),
  client: "fs remote content backup restore cli".split(" "),
};

/** The start of a statement, in capitals as all of Larder's SQL is, or the library itself. */
const SQL =
  /\b(SELECT\s|INSERT (OR \w+ )?INTO|UPDATE \S+ SET|DELETE FROM|(CREATE|DROP|ALTER) (TABLE|INDEX)|PRAGMA )|node:sqlite|\bdb\??\.(run|exec|get|all|value|column|insert\w*|rows|pages)\b/;

/** Static, bare and dynamic imports, and the URL of a worker's module. */
const RELATIVE_IMPORT =
  /\b(?:from|import|import\s*\(|meta\.resolve\(|new URL\()\s*["'`](\.\.?\/[^"'`]+\.(?:[jt]sx?|json))["'`]/g;
const COMPUTED_IMPORT = /\bimport\((?!\s*"[^"]+"\s*[,)])/;

/** The entry points `server.ts` and `client.ts` belong to the parts of the same name. */
function partOf(path: string): string {
  return path.replace(/^lib\//, "").split("/")[0].replace(/\.ts$/, "");
}

/** -1 for a subfolder that has no place in the order. */
function layerOf(path: string): number {
  const [, part, folder, ...rest] = path.split("/");
  return path.startsWith("lib/") && rest.length > 0 ? LAYERS[part].indexOf(folder) : Infinity;
}

function mayImport(path: string, target: string): boolean {
  const part = partOf(path);
  if (partOf(target) !== part) return MAY_IMPORT[part].includes(partOf(target));
  return !(part in LAYERS) || layerOf(target) <= layerOf(path);
}

function importsOf(path: string, source: string): string[] {
  return [...source.matchAll(RELATIVE_IMPORT)].map(([, to]) => posix.join(path, "..", to));
}

function violations(path: string, source: string): string[] {
  const part = partOf(path);
  if (!(part in MAY_IMPORT)) return [`${path} is in no known part`];
  if (COMPUTED_IMPORT.test(source)) return [`${path} computes what it imports`];
  if (part in LAYERS && layerOf(path) < 0) return [`${path} is in no known subfolder`];
  const mayHaveSql = part !== "store" || path.startsWith("lib/store/catalog/");
  if (!mayHaveSql && SQL.test(source)) return [`${path} has SQL`];
  return importsOf(path, source).filter((target) => !mayImport(path, target))
    .map((target) => `${path} imports ${target}`);
}

Deno.test("imports go one way, and the store's SQL is all in its catalog", () => {
  const sources = globSync(["*.ts", "{lib,scripts}/**/*.{ts,js}"], { cwd: PROJECT })
    .map((path) => [path.replaceAll("\\", "/"), Deno.readTextFileSync(join(PROJECT, path))]);
  const imported = sources.flatMap(([path, source]) => importsOf(path, source));
  assert.ok(imported.includes("lib/core/errors.ts"), "The sources were not found.");
  assert.deepEqual(sources.flatMap(([path, source]) => violations(path, source)), []);
});

Deno.test("an import the wrong way is caught, however it is written", () => {
  for (
    const source of [
      'import { a } from "../store/a.ts";',
      'import type {\n  A,\n} from "../store/a.ts";',
      'import "./../core/../store/a.ts";',
      'export * from "../../lib/store/a.ts";',
      'await import(\n  "../store/a.ts"\n);',
      'new Worker(new URL("../store/a.ts", import.meta.url));',
    ]
  ) {
    assert.deepEqual(violations("lib/client/b.ts", source), [
      "lib/client/b.ts imports lib/store/a.ts",
    ]);
    assert.deepEqual(violations("lib/server/b.ts", source), []);
  }
  for (
    const [path, source] of [
      ["lib/client/b.ts", "await import(`../${part}/a.ts`);"],
      ["lib/web/b.ts", 'import "../system/a.ts";'],
      ["client.ts", 'import "./lib/server/a.ts";'],
      ["scripts/b.ts", 'import "../tests/support/a.ts";'],
      ["lib/other/b.ts", ""],
    ]
  ) assert.equal(violations(path, source).length, 1, path);
});

Deno.test("an import from a later subfolder is caught, also of a type", () => {
  for (
    const [path, source, count] of [
      ["lib/store/catalog/b.ts", 'import type { A } from "../journal/a.ts";', 1],
      ["lib/store/journal/b.ts", 'import type { A } from "../catalog/a.ts";', 0],
      ["lib/store/recovery/b.ts", 'import type { Store } from "../store.ts";', 1],
      ["lib/store/store.ts", 'import "./recovery/a.ts";', 0],
      ["lib/store/other/b.ts", "", 1],
      ["lib/client/backup/watch/b.ts", 'await import("../../cli/a.ts");', 1],
      ["lib/client/cli/commands/b.ts", 'await import("../../backup/a.ts");', 0],
    ]
  ) assert.equal(violations(path, source).length, count, `${path}: ${source}`);
});

Deno.test("SQL outside the catalog is caught", () => {
  for (const source of ["`SELECT\n  1`", '"DELETE FROM hot"', '"PRAGMA x"', "db.run(sql)"]) {
    assert.deepEqual(violations("lib/store/upkeep/b.ts", source), [
      "lib/store/upkeep/b.ts has SQL",
    ]);
    assert.deepEqual(violations("lib/store/catalog/b.ts", source), []);
  }
});
