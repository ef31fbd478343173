import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { zstdCompressSync } from "node:zlib";
import { PLAIN_CODEC } from "../../lib/client/content/codec.ts";
import { Api } from "../../lib/client/remote/api.ts";
import { Connection } from "../../lib/client/remote/connection.ts";
import { writeFrameHeader } from "../../lib/core/batch.ts";
import { BatchBuffer } from "../../lib/core/buffers.ts";
import { Relay } from "../support/relay.ts";
import { until } from "../support/scratch.ts";
import { assertRefused, serveInProcess, TOKEN } from "./in_process.ts";

Deno.test("the server tells how much of an open request has arrived", async () => {
  await using server = await serveInProcess();
  const ask = async (id: string) => (await server.admin(`/api/v1/progress?request=${id}`)).json;
  for (const route of ["/chunks", "/commits"]) {
    const { readable: body, writable } = new TransformStream();
    const writer = writable.getWriter();
    const headers = { "larder-request": "mine" };
    const answer = server.admin(`/api/v1${route}`, { method: "POST", headers, body });
    await writer.write(new Uint8Array(30_000));
    await until(async () => (await ask("mine")).received === 30_000, "the bytes");
    assert.equal((await ask("mine")).state, "receiving");
    assert.deepEqual(await ask("other"), { state: "unknown", received: 0 });
    await writer.close();
    await answer;
    assert.equal((await ask("mine")).state, "unknown");
  }
  assertRefused(await server.anonymous("/api/v1/progress?request=mine"), 401, "unauthorized");
});

Deno.test("a body that unpacks to too much, or not at all, is refused with the cause", async () => {
  await using server = await serveInProcess();
  const post = (route: string, body, coding = "zstd") =>
    server.admin(`/api/v1${route}`, {
      method: "POST",
      headers: { "content-encoding": coding },
      body,
    });
  const large = zstdCompressSync(new Uint8Array(17 * 1024 * 1024));
  assertRefused(await post("/chunks", large), 413, "too-large", /unpacks.* 9(\.0)? MiB/);
  assertRefused(await post("/commits", large), 413, "too-large", /unpacks.* 16(\.0)? MiB/);
  assertRefused(await post("/chunks", "plain words"), 400, "bad-request", /not valid zstd/);
  assertRefused(await post("/commits", "{}", "gzip"), 400, "bad-request", /gzip/);
});

Deno.test("text crosses a slow link compressed both ways, and loopback raw", async () => {
  await using server = await serveInProcess();
  const text = Buffer.from("a line of a letter\n".repeat(80_000));
  const id = hash("sha256", text);
  const batch = Buffer.concat([new Uint8Array(36), text]);
  writeFrameHeader(batch, 0, id, text.length);
  for (const limitRate of [12.5e6, undefined]) {
    await using relay = await Relay.before({ url: server.url, token: TOKEN });
    const connection = new Connection(() => relay, new AbortController().signal, { limitRate });
    const api = new Api(connection, PLAIN_CODEC);
    await api.sendBatch(batch);
    // Without a limit the first body of each direction goes by the address alone.
    using buffer = new BatchBuffer();
    const [chunk] = await api.readChunks([id], buffer);
    assert.ok(text.equals(chunk.bytes));
    for (const bytes of [relay.sent, relay.received]) {
      assert.ok(limitRate ? bytes < text.length / 10 : bytes > text.length, `${bytes}`);
    }
  }
});
