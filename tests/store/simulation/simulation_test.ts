import assert from "node:assert/strict";
import { simulate } from "./simulation.ts";

async function traceOf(seed: number, mirror = false): Promise<string[]> {
  const lines: string[] = [];
  await simulate(seed, { mirror, trace: (line) => lines.push(line) });
  return lines;
}

/** The simulation checks the store. This checks that the seeds gave it something to check. */
async function runUntil(events: string[], seeds: number[], mirror = false): Promise<void> {
  const lines = [];
  for (const seed of seeds) lines.push(...await traceOf(seed, mirror));
  const trace = lines.join("\n");
  for (const event of events) assert.ok(trace.includes(event), `No seed got to "${event}".`);
}

Deno.test("the store matches the model through crashes of every kind", () =>
  runUntil([
    "power loss",
    "kill",
    "(fails)",
    "crash at: sync",
    "remove hot pack",
    "prune is done",
    "purge desk is done",
    "compact is done",
    "truncate hot pack",
    "rot: ",
    "the catalog rots",
    "the clock jumps",
  ], [20, 21, 22, 23, 24, 25]));

Deno.test("all that was reported as copied comes back from a mirror after any crash", () =>
  runUntil(
    [
      "with a cold store",
      "the disk is lost",
      "is unplugged",
      "is rolled back",
      "the mirror rots",
      "mirror object\n  (fails)",
    ],
    [1, 2, 7],
    true,
  ));

Deno.test("a seed takes the same steps each time, and another seed takes others", async () => {
  const first = await traceOf(11);
  assert.notDeepEqual(await traceOf(12), first);
  assert.deepEqual(await traceOf(11), first);
});
