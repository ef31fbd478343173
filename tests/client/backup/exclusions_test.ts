import assert from "node:assert/strict";
import { excluderIn, parseRules } from "../../../lib/client/backup/exclusions.ts";
import { parentOf } from "../../../lib/core/paths.ts";

Deno.test("ignore rules mean what they mean to git, and the deepest file decides", () => {
  const top = parseRules("", "*.log\n/only-top\nbuild/\ndocs/**/draft\n");
  const deep = parseRules("src", "!keep.log\n!build/\n/local\n");
  const excluded = (path: string, isDirectory = false) =>
    excluderIn(parentOf(path), path.startsWith("src/") ? [deep, top] : [top])(path, isDirectory);

  for (const path of ["a.log", "x/y/a.log", "only-top", "src/local", "docs/a/b/draft"]) {
    assert.equal(excluded(path), true, path);
  }
  for (const path of ["a.LOG", "x/only-top", "build", "src/keep.log", "src/x/local", "..."]) {
    assert.equal(excluded(path), false, path);
  }
  assert.equal(excluded("x/build", true), true);
  assert.equal(excluded("x/y/build", true), true);
  assert.equal(excluded("src/build", true), false);
  assert.equal(excluded("src/build/main.c"), false);
  assert.equal(excluded("src/build/make.log"), true);
});
