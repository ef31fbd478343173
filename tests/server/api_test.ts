import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { seededBytes, until } from "../support/scratch.ts";
import { assertRefused, serveInProcess, TOKEN } from "./in_process.ts";

const MiB = 1024 * 1024;
const HELLO = Buffer.from("hello");
const WORLD = Buffer.from("world!");

function idOf(bytes: Uint8Array): string {
  return hash("sha256", bytes);
}

function frame(bytes: Uint8Array, id = idOf(bytes)): Buffer {
  return Buffer.concat([
    Buffer.from(id + bytes.length.toString(16).padStart(8, "0"), "hex"),
    bytes,
  ]);
}

function file(path: string, ...content: Uint8Array[]) {
  return { path, kind: "file", mtime: -1, mode: 0o644, chunks: content.map(idOf) };
}

Deno.test("a pass goes in through the protocol and comes back out", async () => {
  await using server = await serveInProcess();
  const get = async (route: string) => (await server.admin(`/api/v1${route}`)).json;
  const folder = { path: "pc/a b+c", owner: "one" };
  const begin = { ...folder, host: "pc", source: "/home/a" };
  assert.equal((await server.post("/passes/begin", begin)).status, 200);
  assertRefused(
    await server.post("/passes/begin", { ...begin, owner: "two" }),
    409,
    "folder-taken",
  );

  const chunks = [idOf(HELLO)];
  const commit = { folder, changes: [file("pc/a b+c/d/x", HELLO)] };
  assert.deepEqual((await server.post("/chunks/missing", { chunks })).json, { missing: chunks });
  assertRefused(await server.post("/commits", commit), 409, "chunks-missing");
  assert.deepEqual((await server.post("/chunks", frame(HELLO))).json, { stored: 1 });
  assert.deepEqual((await server.post("/chunks/missing", { chunks })).json, { missing: [] });
  assert.equal((await server.post("/commits", commit)).status, 200);
  const ended = await server.post("/passes/end", { ...folder, leftOutCount: 0, leftOut: [] });
  assert.match(ended.json.restorePoint, /^\d{4}-/);

  const { entries } = await get("/entries?path=pc/a+b%2Bc&recursive&chunks");
  assert.deepEqual(entries.map((each) => each.path), ["pc/a b+c/d", "pc/a b+c/d/x"]);
  assert.deepEqual([entries[1].mtime, entries[1].chunks], ["1969-12-31T23:59:59.999Z", [[
    chunks[0],
    5,
  ]]]);
  assert.equal((await get("/entries?path=pc/a+b%2Bc&recursive=false")).entries.length, 1);
  assert.equal((await get("/entries?path=pc&at=2001-01-01T00:00:00+02:00")).code, "not-found");
  assert.equal((await get("/versions?path=pc/a%20b%2Bc/d/x")).versions.length, 1);
  assert.deepEqual(await get(`/parts?version=${entries[1].version}`), { chunks: [[chunks[0], 5]] });
  const { files, bytes, folders } = await get("/status");
  assert.deepEqual([files, bytes, folders[0].restorePoint], [1, 5, ended.json.restorePoint]);

  const read = await server.post("/chunks/read", { chunks: [idOf(WORLD), idOf(HELLO)] });
  assert.deepEqual(
    Buffer.from(read.bytes),
    Buffer.concat([frame(Buffer.of(), idOf(WORLD)), frame(HELLO)]),
  );
  assert.equal((await server.post("/chunks/read", { chunks: [] })).bytes.length, 0);
});

Deno.test("a long chunk list goes ahead as a draft", async () => {
  await using server = await serveInProcess();
  await server.post("/chunks", frame(HELLO));
  const piece = { draft: "draft-key", offset: 0, chunks: Array(1024).fill(idOf(HELLO)) };
  assertRefused(
    await server.post("/drafts", { ...piece, chunks: [idOf(HELLO)] }),
    400,
    "bad-request",
  );
  assert.deepEqual((await server.post("/drafts", piece)).json, {});
  await server.post("/commits", { changes: [{ ...file("long", HELLO), draft: piece.draft }] });
  assert.equal((await server.admin("/download/long")).text, "hello".repeat(1025));
});

Deno.test("a batch with a wrong hash, a torn end or too many bytes leaves nothing", async () => {
  await using server = await serveInProcess();
  const wrong = Buffer.concat([frame(HELLO), frame(HELLO, idOf(WORLD))]);
  assertRefused(await server.post("/chunks", wrong), 400, "bad-chunk");
  const torn = Buffer.concat([frame(HELLO), frame(WORLD).subarray(0, -1)]);
  assertRefused(await server.post("/chunks", torn), 400, "bad-request", /ends inside a chunk/);

  for (
    const [route, declared, sent, status] of [
      ["chunks", 100, frame(HELLO), 400],
      ["chunks", 10 * MiB, Buffer.of(), 413],
      ["commits", 17 * MiB, Buffer.of(), 413],
    ] as const
  ) {
    const socket = await Deno.connect({ hostname: "127.0.0.1", port: +new URL(server.url).port });
    const head = `POST /api/v1/${route} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer ${TOKEN}\r\n`;
    await socket.write(
      Buffer.concat([Buffer.from(`${head}Content-Length: ${declared}\r\n\r\n`), sent]),
    );
    await socket.closeWrite();
    await new Response(socket.readable).bytes();
    await until(
      () =>
        server.log().includes(`/${route} ${status} `) &&
        (status !== 400 || server.log().includes("cut off")),
      "the refusal",
    );
  }
  const chunks = [idOf(HELLO), idOf(WORLD)];
  assert.deepEqual((await server.post("/chunks/missing", { chunks })).json, { missing: chunks });
});

Deno.test("batches that are read at the same time keep their own bytes", async () => {
  await using server = await serveInProcess();
  const contents = [1, 2, 3].map((seed) => seededBytes(seed, 4 * MiB));
  for (const content of contents) await server.post("/chunks", frame(content));
  await Promise.all([...contents, ...contents].map(async (content) => {
    const { bytes } = await server.post("/chunks/read", { chunks: [idOf(content)] });
    assert.equal(idOf(bytes), idOf(frame(content)));
  }));
  assertRefused(
    await server.post("/chunks/read", { chunks: contents.map(idOf) }),
    413,
    "too-large",
  );
});

Deno.test("a commit with one wrong change is refused whole, with the place and the cause", async () => {
  await using server = await serveInProcess();
  const cases: [object, string, RegExp][] = [
    [{ path: "a/../b" }, "bad-path", /"\.\."/],
    [{ path: "a\0b" }, "bad-path", /NUL/],
    [{ path: "/a" }, "bad-path", /empty name/],
    [{ path: "\uD800" }, "bad-path", /Unicode/],
    [{ kind: "fifo" }, "bad-request", /changes\.1\.kind/],
    [{ mtime: 1e16 }, "bad-request", /changes\.1\.mtime/],
    [{ mode: 0o100644 }, "bad-request", /changes\.1\.mode/],
    [{ chunks: ["abc"] }, "bad-request", /SHA-256/],
    [{ kind: "symlink" }, "bad-request", /needs a target/],
    [{ kind: "directory", chunks: [idOf(HELLO)] }, "bad-request", /only a file/],
    [{ chunks: Array(4097).fill(idOf(HELLO)) }, "bad-request", /limit of 4096/],
  ];
  for (const [wrong, code, message] of cases) {
    const changes = [file("good"), { ...file("bad"), ...wrong }];
    assertRefused(await server.post("/commits", { changes }), 400, code, message);
  }
  const changes = Array.from({ length: 1001 }, (_, i) => file(`f${i}`));
  assertRefused(await server.post("/commits", { changes }), 400, "bad-request", /limit of 1000/);
  for (const body of ["", "{", "null", '"\xFF"']) {
    assertRefused(await server.post("/commits", Buffer.from(body, "latin1")), 400, "bad-request");
  }
  assert.deepEqual((await server.admin("/api/v1/entries")).json.entries, []);
});

Deno.test("a wrong query, route or method is named", async () => {
  await using server = await serveInProcess();
  const cases: [string, number, string][] = [
    ["/api/v1/entries?path=a/../b", 400, "bad-path"],
    ["/api/v1/versions?path=a%00", 400, "bad-path"],
    ["/list/a%2F..%2Fb", 400, "bad-path"],
    ["/api/v1/entries?at=soon", 400, "bad-request"],
    ["/api/v1/parts", 400, "bad-request"],
    ["/api/v1/parts?version=-1", 400, "bad-request"],
    ["/api/v1/parts?version=99", 404, "not-found"],
    ["/api/v1/versions?path=none", 404, "not-found"],
    ["/listing", 404, "not-found"],
    ["/upload", 405, "method-not-allowed"],
  ];
  for (const [path, status, code] of cases) assertRefused(await server.admin(path), status, code);
  assert.equal((await server.admin("/list", { method: "PUT" })).headers.get("allow"), "GET, HEAD");
});
