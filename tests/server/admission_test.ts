import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { Hono } from "hono";
import { MiB } from "../../lib/core/limits.ts";
import { admission } from "../../lib/server/http/admission.ts";
import { errorResponse } from "../../lib/server/http/errors.ts";
import { whileRead } from "../../lib/server/http/idle.ts";
import { Slots } from "../../lib/server/http/slots.ts";
import type { RouteEnv } from "../../lib/server/route.ts";
import { backupRoutes } from "../../lib/server/routes/api_backup.ts";
import { downloadRoutes } from "../../lib/server/routes/download.ts";
import { tusRoutes } from "../../lib/server/routes/tus.ts";
import { uploadRoutes } from "../../lib/server/routes/upload.ts";
import { seededBytes } from "../support/scratch.ts";
import { TestStore } from "../support/store.ts";

const FORM = { "content-type": "multipart/form-data; boundary=b" };
const partHead = (name: string) =>
  `--b\r\nContent-Disposition: form-data; name="file"; filename="${name}"\r\n\r\n`;

/** The real routes on a socket, with less timeouts. Each value of `caller` is a token. */
async function serve(timeouts: object) {
  const test = await TestStore.open();
  const rules = { maxFileSize: 32 * MiB, allowedTypes: ["txt"] };
  const admitted = admission({ waitMs: 60e3, bodyIdleMs: 60e3, downloadIdleMs: 60e3, ...timeouts });
  const routes = [backupRoutes, downloadRoutes, tusRoutes, uploadRoutes];
  const app = new Hono<RouteEnv>().onError((error, c) => errorResponse(c, error));
  for (const route of admitted(routes.flatMap((make) => make(test.store, rules)))) {
    app.on(route.method, route.path, (c) => {
      c.set("base", "");
      const name = c.req.header("caller") ?? "admin";
      c.set("caller", { id: name, name, role: "admin", prefix: "" });
      return route.handle(c);
    });
  }
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, app.fetch);
  const { port } = server.addr;
  const url = `http://127.0.0.1:${port}`;
  return {
    url,
    async post(path: string, body: BodyInit, headers = {}) {
      const response = await fetch(url + path, { method: "POST", body, headers });
      return `${response.status} ${await response.text()}`;
    },
    /** Sends the start of a body and no more, and gives the start of the answer. */
    async stall(path: string, headers: object, start: string) {
      using socket = await Deno.connect({ hostname: "127.0.0.1", port });
      const lines = Object.entries({ host: "localhost", "content-length": MiB, ...headers })
        .map(([name, value]) => `${name}: ${value}\r\n`).join("");
      await socket.write(new TextEncoder().encode(`POST ${path} HTTP/1.1\r\n${lines}\r\n${start}`));
      const answer = new Uint8Array(4096);
      return new TextDecoder().decode(answer.subarray(0, await socket.read(answer) ?? 0));
    },
    async [Symbol.asyncDispose]() {
      await server.shutdown();
      await test[Symbol.asyncDispose]();
    },
  };
}

Deno.test("a free slot goes to the caller that holds least, and a full queue refuses", async () => {
  const limits = { total: 3, perCaller: 2, waiting: 9, waitingPerCaller: 1, waitMs: 60e3 };
  const slots = new Slots({ what: "uploads", ...limits });
  const held = [await slots.take("a"), await slots.take("a")];
  const third = slots.take("a");
  await assert.rejects(slots.take("a"), { code: "unavailable", message: /3 uploads.*2 for one/ });
  const other = await slots.take("b");
  const late = slots.take("c");
  held[0][Symbol.dispose]();
  assert.equal(await Promise.race([third.then(() => "a"), late.then(() => "c")]), "c");
  other[Symbol.dispose]();
  await third;
});

Deno.test("150 batches at once are all stored", async () => {
  await using server = await serve({});
  const answers = await Promise.all(Array.from({ length: 150 }, (_, seed) => {
    const bytes = seededBytes(seed, 0x8000);
    const batch = Uint8Array.fromHex(`${hash("sha256", bytes)}00008000${bytes.toHex()}`);
    return server.post("/api/v1/chunks", batch);
  }));
  assert.deepEqual(new Set(answers), new Set(['200 {"stored":1}']));
});

Deno.test("a body that stops arriving is given up, and its slot comes free", async () => {
  await using server = await serve({ bodyIdleMs: 100 });
  const stalled = Array.from({ length: 4 }, () => [
    server.stall("/api/v1/chunks", {}, "x"),
    server.stall("/api/v1/commits", {}, "{"),
    server.stall("/upload", FORM, partHead("a.txt")),
  ]);
  for (const answer of await Promise.all(stalled.flat())) assert.match(answer, /^HTTP\/1.1 408/);
  const tus = await server.stall("/tus/", {
    "tus-resumable": "1.0.0",
    "content-type": "application/offset+octet-stream",
    "upload-length": MiB,
    "upload-metadata": `filename ${btoa("a.txt")}`,
  }, "kept");
  assert.match(tus, /upload-offset: 4\r/i);
});

Deno.test("what the start of a request proves is refused without the rest", async () => {
  await using server = await serve({});
  const named = partHead("a.exe") + "x".repeat(100);
  assert.match(await server.stall("/upload", FORM, named), /^HTTP\/1.1 415/);
  const huge = { ...FORM, "content-length": 2 ** 40 };
  assert.match(await server.stall("/upload", huge, "-"), /^HTTP\/1.1 413/);
  assert.match(await server.post("/api/v1/commits", `[${"{},".repeat(1e5)}0]`), /^413.*JSON val/);
  const fields = '--b\r\nContent-Disposition: form-data; name="x"\r\n\r\n\r\n'.repeat(1001);
  assert.match(await server.post("/upload", `${fields}--b--`, FORM), /^413.*1,?000 parts/);
});

Deno.test("downloads give their slot back, and one token cannot take them all", async () => {
  await using server = await serve({ waitMs: 500 });
  const form = `${partHead("a.txt")}${"x".repeat(24 * MiB)}\r\n--b--`;
  assert.match(await server.post("/upload", form, FORM), /^200/);
  const get = (headers = {}) => fetch(`${server.url}/download/a.txt`, { headers });
  const byte = { range: "bytes=0-0" };
  for (let i = 0; i < 20; i++) assert.equal(await (await get(byte)).text(), "x");
  const unread = [];
  for (let i = 0; i < 12; i++) unread.push(await get());
  const refused = await get(byte);
  const other = await get({ ...byte, caller: "b" });
  for (const response of unread) await response.body!.cancel();
  assert.deepEqual([refused.status, refused.headers.get("retry-after")], [503, "1"]);
  assert.match(await refused.text(), /16 downloads/);
  assert.equal(await other.text(), "x");
  assert.equal(await (await get(byte)).text(), "x");
});

Deno.test("an answer that nobody reads is broken off and lets go of what it holds", async () => {
  const { promise, resolve } = Promise.withResolvers<void>();
  let isCancelled = false;
  const source = new ReadableStream({ cancel: () => void (isCancelled = true) });
  const body = whileRead(source, 10, { [Symbol.dispose]: resolve });
  // The timer under test does not keep a process alive.
  const alive = setInterval(() => {}, 1000);
  await promise;
  clearInterval(alive);
  assert.ok(isCancelled);
  await assert.rejects(body.getReader().read(), /nobody read it/);
});
