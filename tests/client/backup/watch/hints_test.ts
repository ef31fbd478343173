import assert from "node:assert/strict";
import { Hints, MAX_HINTS } from "../../../../lib/client/backup/watch/hints.ts";

function hintsWithClock() {
  const clock = { now: 1_000_000 };
  return { clock, hints: new Hints(3000, () => clock.now) };
}

Deno.test("a path comes due once, when it has rested since its last event", () => {
  const { clock, hints } = hintsWithClock();
  hints.add("a");
  clock.now += 2000;
  hints.add("a");
  clock.now += 2999;
  assert.deepEqual(hints.takeDue(), []);
  assert.equal(hints.mustWait("a"), true);
  clock.now += 1;
  assert.deepEqual(hints.takeDue(), ["a"]);
  assert.deepEqual(hints.takeDue(), []);
});

Deno.test("a path that never rests comes due after a minute, and is then not put off", () => {
  const { clock, hints } = hintsWithClock();
  const dueAt = [];
  for (let second = 0; second <= 60; second++, clock.now += 1000) {
    hints.add("log");
    if (hints.takeDue().length > 0) dueAt.push(second);
  }
  assert.deepEqual(dueAt, [60]);
  hints.add("log");
  assert.equal(hints.mustWait("log", clock.now), false);
});

Deno.test("a fresh change that no event told of waits, but an old or future one does not", () => {
  const { clock, hints } = hintsWithClock();
  assert.equal(hints.mustWait("old", clock.now - 3000), false);
  assert.equal(hints.mustWait("future", Date.UTC(2100, 0)), false);
  assert.equal(hints.mustWait("fresh", clock.now - 1000), true);
  clock.now += 2000;
  assert.deepEqual(hints.takeDue(), ["fresh"]);
});

Deno.test("too many hints turn into one for the whole folder", () => {
  const { clock, hints } = hintsWithClock();
  for (let n = 0; n < MAX_HINTS + 100; n++) hints.add(`file-${n}`);
  clock.now += 3000;
  const due = hints.takeDue();
  assert.equal(due.length, MAX_HINTS + 1);
  assert.ok(due.includes(""));
});

Deno.test("an ignore file hints at its directory, and an avoided directory at nothing", () => {
  const { clock, hints } = hintsWithClock();
  hints.avoid("state");
  for (const path of ["state", "state/x.db", "statement", "src/.larderignore"]) hints.add(path);
  clock.now += 3000;
  assert.deepEqual(hints.takeDue().sort(), ["src", "src/.larderignore", "statement"]);
});
