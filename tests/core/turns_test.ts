import assert from "node:assert/strict";
import { breathe, pause, Serial } from "../../lib/core/turns.ts";

Deno.test("serial tasks run in order, and one that fails does not stop the next", async () => {
  const serial = new Serial();
  const order: string[] = [];
  const first = serial.run(async () => {
    await pause(1);
    order.push("first");
    throw new Error("failed");
  });
  const second = serial.run(() => order.push("second"));
  await assert.rejects(first, /failed/);
  await second;
  assert.deepEqual(order, ["first", "second"]);
});

Deno.test("a long loop that breathes lets timers run", async () => {
  let fired = false;
  setTimeout(() => fired = true, 1);
  for (const deadline = Date.now() + 10_000; !fired && Date.now() < deadline;) await breathe();
  assert.ok(fired);
});

Deno.test("a pause ends when its signal aborts, or has aborted", async () => {
  const stop = new AbortController();
  const pauses = [pause(5000, stop.signal), pause(5000, AbortSignal.abort())];
  stop.abort();
  assert.equal(await Promise.race([Promise.all(pauses).then(() => "ended"), pause(1)]), "ended");
});
