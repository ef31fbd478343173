import assert from "node:assert/strict";
import { RateLimit } from "../../lib/core/rate_limit.ts";

Deno.test("three seconds' worth of bytes take three seconds, though every timer is late", () => {
  for (const rate of [50 * 1024, 50 * 1024 * 1024]) {
    let now = 5000;
    const limit = new RateLimit(rate, () => now);
    for (let sent = 0; sent < 3 * rate; sent += limit.sliceBytes) {
      const wait = limit.take(limit.sliceBytes);
      if (wait > 0) now += wait + 7;
    }
    assert.ok(now >= 8000 && now < 8030, `${now} at ${rate}`);
  }
});

Deno.test("those who share a limit wait behind each other", () => {
  const limit = new RateLimit(1000, () => 0);
  assert.deepEqual([500, 500, 250].map((bytes) => limit.take(bytes)), [500, 1000, 1250]);
});

Deno.test("an idle hour saves up a tenth of a second", () => {
  let now = 0;
  const limit = new RateLimit(1000, () => now);
  limit.take(1);
  now = 3_600_000;
  assert.equal(limit.take(1000), 900);
});
