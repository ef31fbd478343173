import assert from "node:assert/strict";
import { Connection } from "../../../lib/client/remote/connection.ts";
import { LinkMeter } from "../../../lib/client/remote/wire/network_link.ts";
import { seededBytes } from "../../support/scratch.ts";

/**
 * A server that holds each request until `holds` says otherwise, and answers questions about it
 * with `progress`. Both get the number of questions about this try so far.
 */
function holding(progress, holds: (asked: number, tries: number) => boolean, options = {}) {
  const tries = new Map<string, { asked: number; release(): void }>();
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    const about = new URL(request.url).searchParams.get("request");
    if (about) {
      const held = tries.get(about);
      if (held && !holds(++held.asked, tries.size)) held.release();
      return Response.json(progress(held?.asked ?? 0));
    }
    const { promise, resolve } = Promise.withResolvers<void>();
    tries.set(request.headers.get("larder-request"), { asked: 0, release: resolve });
    await request.bytes();
    if (holds(0, tries.size)) await promise;
    return Response.json({});
  });
  const url = `http://127.0.0.1:${server.addr.port}`;
  const { signal } = new AbortController();
  return {
    connection: new Connection(() => ({ url }), signal, { stallTimeout: 300, ...options }),
    tries,
    [Symbol.asyncDispose]() {
      for (const { release } of tries.values()) release();
      return server.shutdown();
    },
  };
}

const bytes = seededBytes(1, 40_000);

Deno.test("a request that still arrives, or is worked on, outlasts the timeout", async () => {
  await Promise.all([
    (asked: number) => ({ state: "receiving", received: asked }),
    () => ({ state: "working", received: 0 }),
  ].map(async (progress) => {
    await using server = holding(progress, (asked) => asked < 10);
    await server.connection.upload("/x", bytes);
    assert.equal(server.tries.size, 1);
  }));
});

Deno.test("a request of which no more arrives is sent again", async () => {
  await using server = holding(() => ({ state: "receiving", received: 9 }), (_, n) => n < 2);
  await server.connection.upload("/x", bytes);
  assert.equal(server.tries.size, 2);
});

Deno.test("behind a proxy that buffers, the timeout grows until a request gets through", async () => {
  // One try asks at most five times, so the wait is told by the clock: 2.5 times the timeout.
  const starts: number[] = [];
  const holds = (_, n: number) => performance.now() - (starts[n] ??= performance.now()) < 500;
  const unknown = () => ({ state: "unknown", received: 0 });
  await using server = holding(unknown, holds, { stallTimeout: 200 });
  server.connection.retryForMs = 450;
  await server.connection.upload("/x", bytes);
  assert.ok(server.tries.size > 1);
});

Deno.test("waiting for the rate limit is no stall", async () => {
  const unknown = () => ({ state: "unknown", received: 0 });
  await using server = holding(unknown, () => false, { limitRate: 2000, stallTimeout: 200 });
  await server.connection.upload("/x", bytes.slice(0, 600));
  assert.equal(server.tries.size, 1);
});

Deno.test("patience lasts for as long as other requests get through", async () => {
  let refused = 0;
  await using server = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    ({ url }) => Response.json({}, { status: url.endsWith("/bad") && ++refused < 5 ? 503 : 200 }),
  );
  const url = `http://127.0.0.1:${server.addr.port}`;
  const connection = new Connection(() => ({ url }), new AbortController().signal);
  // No pause is over 800 ms, but the four of them come to 750 to 1,500.
  connection.retryForMs = 850;
  const others = (async () => {
    while (refused < 5) await connection.json("/good");
  })();
  await connection.json("/bad").finally(() => refused = 5);
  await others;
});

Deno.test("the link's rate leaves out the server's work, and adds up requests that share it", () => {
  let now = 0;
  const meter = new LinkMeter(() => now);
  using _first = meter.start();
  using second = meter.start();
  now = 1500;
  second.crossed(1000, 0);
  assert.equal(meter.rate, undefined);
  second.crossed(1e6, 500);
  assert.equal(meter.rate, 2e6);
});
