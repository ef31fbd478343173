import assert from "node:assert/strict";
import { decideJournal, decideMirror } from "../../../lib/store/recovery/decision.ts";

function* combinations([first, ...rest]) {
  if (!first) return yield [];
  for (const value of first) for (const others of combinations(rest)) yield [value, ...others];
}

const JOURNAL_CASES = [...combinations([
  ["start", "rebuild", "salvage"],
  ["unrelated", "behind", "ahead", "ahead, corrupt"],
  ["never made", "missing", "empty folder", "whole", "torn", "damaged"],
  ["current", "older"],
])];

Deno.test("recovery gives up records only when a salvage was asked for", () => {
  for (const [purpose, catalog, journal, packs] of JOURNAL_CASES) {
    const action = decideJournal(purpose, catalog, journal, packs);
    const found = `${purpose}, ${catalog}, ${journal}, ${packs}: ${action}`;
    if (action === "salvage") assert.equal(purpose, "salvage", found);
    if (action === "create") assert.equal(journal, "never made", found);
    if (action === "rewrite from catalog") assert.equal(catalog, "ahead", found);
    if (action !== "replay") continue;
    assert.ok(["whole", "torn"].includes(journal) && !catalog.startsWith("ahead"), found);
  }
});

Deno.test("a start writes no journal over a disk that may be unmounted or put back", () => {
  assert.equal(decideJournal("start", "ahead", "empty folder", "current"), "refuse: not mounted");
  assert.equal(decideJournal("start", "ahead", "whole", "older"), "refuse: older copy");
  assert.equal(decideJournal("start", "ahead", "missing", "current"), "rewrite from catalog");
  assert.equal(decideJournal("rebuild", "ahead", "whole", "older"), "rewrite from catalog");
});

Deno.test("a rebuild takes no bucket that is newer than its data directory", () => {
  for (const purpose of ["rebuild", "salvage"]) {
    for (const bucket of ["no journal", "journal with a hole", "whole journal"]) {
      assert.equal(decideMirror(purpose, "behind", bucket), "refuse: mirror is ahead");
      assert.equal(decideMirror(purpose, "owner", bucket), "leave");
    }
    assert.equal(decideMirror(purpose, "empty", "whole journal"), "fetch journal");
  }
  assert.equal(decideMirror("rebuild", "empty", "journal with a hole"), "refuse: hole");
  assert.equal(decideMirror("salvage", "empty", "journal with a hole"), "fetch journal");
});
