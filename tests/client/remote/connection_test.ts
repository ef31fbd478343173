import assert from "node:assert/strict";
import { Connection } from "../../../lib/client/remote/connection.ts";
import { BatchBuffer } from "../../../lib/core/buffers.ts";
import { seededBytes, until } from "../../support/scratch.ts";

type Answer = (request: Request) => Response | Promise<Response>;

/** Gives the answers in turn, and the last one for ever. */
function scripted(...answers: Answer[]) {
  const stop = new AbortController();
  const arrivals: number[] = [];
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, (request) => {
    return answers[Math.min(arrivals.push(performance.now()), answers.length) - 1](request);
  });
  const endpoint = { url: `http://127.0.0.1:${server.addr.port}` };
  const connection = new Connection(() => endpoint, stop.signal);
  return { connection, arrivals, stop, [Symbol.asyncDispose]: () => server.shutdown() };
}

const fine: Answer = () => Response.json({ fine: true });
const refuse = (status: number, code: string, headers = {}): Answer => () =>
  Response.json({ code, message: "No.", hint: "Do this." }, { status, headers });

Deno.test("each status that may pass is tried again", async () => {
  await Promise.all([429, 502, 503, 504, 507].map(async (status) => {
    await using server = scripted(() => new Response("busy", { status }), fine);
    assert.deepEqual(await server.connection.json("/x"), { fine: true });
  }));
});

Deno.test("any other refusal is thrown at once, in the server's words", async () => {
  for (const status of [400, 403, 404, 409, 413, 500]) {
    await using server = scripted(refuse(status, "conflict"), fine);
    server.connection.retryForMs = "endless";
    const expected = { name: "LarderError", code: "conflict", message: "No.", hint: "Do this." };
    await assert.rejects(server.connection.json("/x"), expected);
    assert.equal(server.arrivals.length, 1);
  }
});

Deno.test("a Retry-After beyond the connection's patience ends the request", async () => {
  for (const after of ["120", new Date(Date.now() + 120_000).toUTCString()]) {
    await using server = scripted(refuse(507, "disk-full", { "retry-after": after }), fine);
    await assert.rejects(server.connection.json("/x"), { code: "disk-full" });
  }
});

Deno.test("patience runs out with the last cause", async () => {
  await using server = scripted(refuse(503, "unavailable"));
  server.connection.retryForMs = 140;
  await assert.rejects(server.connection.json("/x"), { code: "unavailable" });
  assert.equal(server.arrivals.length, 2);
});

Deno.test("an upload is sent again whole", async () => {
  const bytes = seededBytes(1, 700_000);
  let received;
  await using server = scripted(refuse(503, "unavailable"), async (request) => {
    received = await request.bytes();
    return fine(request);
  });
  await server.connection.upload("/x", bytes);
  assert.deepEqual(received, bytes);
});

Deno.test("a download that is cut off is fetched again into the same buffer", async () => {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const serving = (async () => {
    for (const body of ["wh", "whole"]) {
      using socket = await listener.accept();
      await socket.read(new Uint8Array(4096));
      const head = "HTTP/1.1 200 OK\r\ncontent-length: 5\r\nconnection: close\r\n\r\n";
      await socket.write(new TextEncoder().encode(head + body));
    }
  })();
  const url = `http://127.0.0.1:${listener.addr.port}`;
  const connection = new Connection(() => ({ url }), new AbortController().signal);
  using buffer = new BatchBuffer();
  assert.equal(new TextDecoder().decode(await connection.download("/x", {}, buffer)), "whole");
  await serving;
});

Deno.test("a redirect is not followed", async () => {
  await using server = scripted(({ url }) => Response.redirect(`${url}/elsewhere`, 307), fine);
  await assert.rejects(server.connection.json("/x"), /not a Larder server: it redirects to/);
  assert.equal(server.arrivals.length, 1);
});

Deno.test("the signal ends a request that is waiting for its answer", async () => {
  const answer = Promise.withResolvers<Response>();
  await using server = scripted(() => answer.promise);
  server.connection.retryForMs = "endless";
  const refused = assert.rejects(server.connection.json("/x"), /stopped by the test/);
  await until(() => server.arrivals.length > 0, "the request");
  server.stop.abort(new Error("stopped by the test"));
  await refused;
  answer.resolve(new Response());
});
