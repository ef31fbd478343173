import assert from "node:assert/strict";
import { matchesPattern, nearest } from "../../lib/core/spelling.ts";

Deno.test("the nearest name is one in another case or composition, or a slip away", () => {
  const names = ["restore", "remove", "Bär", "status", "ls"];
  const cases = { STATUS: "status", "ba\u0308r": "Bär", stauts: "status", resotre: "restore" };
  for (const [typed, meant] of Object.entries(cases)) assert.equal(nearest(typed, names), meant);
  for (const typed of ["", "lz", "prune", "statistics"]) {
    assert.equal(nearest(typed, names), undefined);
  }
});

Deno.test("a pattern matches whole names", () => {
  const matching = (pattern) =>
    ["a.pdf", "a.pdf.bak", "ab.pdf", "😀.pdf", "a+pdf"].filter((name) =>
      matchesPattern(name, pattern)
    );
  assert.deepEqual(matching("*.pdf"), ["a.pdf", "ab.pdf", "😀.pdf"]);
  assert.deepEqual(matching("?.pdf*"), ["a.pdf", "a.pdf.bak", "😀.pdf"]);
  assert.equal(matchesPattern("a".repeat(1000), `${"*a".repeat(400)}b`), false);
});
