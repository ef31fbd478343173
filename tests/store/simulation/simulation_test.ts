import assert from "node:assert/strict";
import { simulate } from "./simulation.ts";

async function traceOf(seed: number, mirror = false): Promise<string[]> {
  const lines: string[] = [];
  await simulate(seed, { mirror, trace: (line) => lines.push(line) });
  return lines;
}

Deno.test("the store matches the model through crashes of every kind", async () => {
  const lines = [];
  for (let seed = 10; seed <= 15; seed++) lines.push(...await traceOf(seed));
  const trace = lines.join("\n");
  for (
    const event of [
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
    ]
  ) {
    assert.ok(trace.includes(event), `No seed got to "${event}".`);
  }
});

Deno.test("all that was reported as copied comes back from a mirror after any crash", async () => {
  const lines = [];
  for (const seed of [1, 2, 3]) lines.push(...await traceOf(seed, true));
  const trace = lines.join("\n");
  for (
    const event of [
      "with a cold store",
      "the disk is lost",
      "is unplugged",
      "is rolled back",
      "the mirror rots",
      "mirror object\n  (fails)",
    ]
  ) {
    assert.ok(trace.includes(event), `No seed got to "${event}".`);
  }
});

Deno.test("a seed takes the same steps each time, and another seed takes others", async () => {
  const first = await traceOf(11);
  assert.notDeepEqual(await traceOf(12), first);
  assert.deepEqual(await traceOf(11), first);
});
