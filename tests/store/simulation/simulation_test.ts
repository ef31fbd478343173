import assert from "node:assert/strict";
import { simulate } from "./simulation.ts";

async function traceOf(seed: number): Promise<string[]> {
  const lines: string[] = [];
  await simulate(seed, { trace: (line) => lines.push(line) });
  return lines;
}

Deno.test("the store matches the model through crashes of every kind", async () => {
  let unseen = [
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
  ];
  for (let seed = 1; seed <= 6 || unseen.length > 0; seed++) {
    assert.ok(seed <= 20, `No seed got to: ${unseen}`);
    const trace = (await traceOf(seed)).join("\n");
    unseen = unseen.filter((event) => !trace.includes(event));
  }
});

Deno.test("a seed takes the same steps each time, and another seed takes others", async () => {
  const first = await traceOf(11);
  assert.notDeepEqual(await traceOf(12), first);
  assert.deepEqual(await traceOf(11), first);
});
