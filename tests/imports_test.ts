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

/** Static, bare and dynamic imports, and the URL of a worker's module. */
const RELATIVE_IMPORT =
  /\b(?:from|import|import\s*\(|meta\.resolve\(|new URL\()\s*["'`](\.\.?\/[^"'`]+\.(?:[jt]sx?|json))["'`]/g;
const COMPUTED_IMPORT = /\bimport\((?!\s*"[^"]+"\s*[,)])/;

/** The entry points `server.ts` and `client.ts` belong to the parts of the same name. */
function partOf(path: string): string {
  return path.replace(/^lib\//, "").split("/")[0].replace(/\.ts$/, "");
}

function importsOf(path: string, source: string): string[] {
  return [...source.matchAll(RELATIVE_IMPORT)].map(([, to]) => posix.join(path, "..", to));
}

function violations(path: string, source: string): string[] {
  const part = partOf(path);
  if (!(part in MAY_IMPORT)) return [`${path} is in no known part`];
  if (COMPUTED_IMPORT.test(source)) return [`${path} computes what it imports`];
  return importsOf(path, source)
    .filter((target) => ![part, ...MAY_IMPORT[part]].includes(partOf(target)))
    .map((target) => `${path} imports ${target}`);
}

Deno.test("imports go one way", () => {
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
