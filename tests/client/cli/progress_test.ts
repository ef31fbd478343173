import assert from "node:assert/strict";
import { progressBar, progressLine } from "../../../lib/client/cli/progress.ts";

const MiB = 1024 * 1024;
const QUARTER = {
  verb: "Restoring",
  done: { files: 1200, bytes: 100 * MiB },
  expected: { files: 8000, bytes: 400 * MiB },
  elapsedMs: 10_000,
};

Deno.test("a progress line gives files, bytes, rate and time left", () => {
  assert.equal(
    progressLine(QUARTER),
    "Restoring: 1,200/8,000 files, 100.0 MiB/400.0 MiB, 10.0 MiB/s, 30 s left",
  );
});

Deno.test("the bar shows every figure in 80 columns, and fits any width", () => {
  assert.equal(
    progressBar(QUARTER, 80),
    "Restoring [##------] 1,200/8,000 files 100.0 MiB/400.0 MiB 10.0 MiB/s 30 s left",
  );
  for (let columns = 1; columns < 200; columns++) {
    assert.ok(progressBar(QUARTER, columns).length < columns);
  }
});

Deno.test("before any work is done, no time is promised", () => {
  const nothing = { files: 0, bytes: 0 };
  assert.equal(
    progressLine({ ...QUARTER, done: nothing, expected: nothing }),
    "Restoring: 0/0 files, 0 B/0 B, 0 B/s",
  );
});
