import assert from "node:assert/strict";
import { globSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { PROJECT } from "./support/running.ts";

const read = (path) => readFileSync(join(PROJECT, path), "utf8");
const { imports } = JSON.parse(read("deno.json"));
const [lock, testLock] = ["deno.lock", "tests/deno.lock"].map((path) => JSON.parse(read(path)));

Deno.test("users fetch only packages that the programs import", () => {
  const source = globSync(["*.ts", "lib/**/*.ts"], { cwd: PROJECT }).map(read).join("\n");
  assert.deepEqual(Object.keys(imports).filter((name) => !source.includes(`"${name}`)), []);
  assert.deepEqual(Object.keys(lock.specifiers).sort(), Object.values(imports).sort());
  // @tus/server would bring two clients of Redis, for stores that Larder does not use.
  assert.deepEqual(Object.keys(lock.npm).filter((name) => lock.npm[name].optionalDependencies), []);
});

Deno.test("the tests run on the very versions that users get", () => {
  assert.deepEqual(Object.keys(lock.npm).filter((name) => !testLock.npm[name]), []);
});
