import assert from "node:assert/strict";
import { pause, sliceIsOver, TaskQueue, yieldIfDue } from "../../lib/core/scheduling.ts";

Deno.test("serial tasks run in order, and one that fails does not stop the next", async () => {
  const serial = new TaskQueue();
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
  for (const deadline = Date.now() + 10_000; !fired && Date.now() < deadline;) await yieldIfDue();
  assert.ok(fired);
});

Deno.test("a long loop that breathes hears a socket within a few slices", async () => {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  using sender = await Deno.connect(listener.addr);
  using receiver = await listener.accept();
  const slicesUntilHeard = async () => {
    let isHeard = false;
    receiver.read(new Uint8Array(1)).then(() => isHeard = true);
    await pause(1);
    sender.write(Uint8Array.of(1));
    for (let slices = 0;; slices++) {
      if (isHeard) return slices;
      while (!sliceIsOver());
      await yieldIfDue();
    }
  };
  // The middle one, since a busy system may be slow to deliver a byte.
  const counts = [];
  while (counts.length < 9) counts.push(await slicesUntilHeard());
  assert.ok(counts.sort((a, b) => a - b)[4] <= 3, `slices: ${counts}`);
});

Deno.test("a pause ends when its signal aborts, or has aborted", async () => {
  const stop = new AbortController();
  const pauses = [pause(5000, stop.signal), pause(5000, AbortSignal.abort())];
  stop.abort();
  assert.equal(await Promise.race([Promise.all(pauses).then(() => "ended"), pause(1)]), "ended");
});
