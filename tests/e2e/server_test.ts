import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { type Finished, runServer, startServer, type TestServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";

function assertOneMessage(run: Finished, code: number, message: RegExp): void {
  assert.deepEqual([run.code, run.stdout], [code, ""], run.stderr);
  assert.match(run.stderr, message);
  assert.match(run.stderr, /^error: .+\n(.+\n){1,2}$/);
}

async function statusOf(answer: Promise<Response>): Promise<number> {
  const response = await answer;
  await response.bytes();
  return response.status;
}

async function connect(server: TestServer, text: string): Promise<Deno.Conn> {
  const socket = await Deno.connect({ hostname: "127.0.0.1", port: server.port });
  await socket.write(Buffer.from(text));
  return socket;
}

async function nextText(socket: Deno.Conn): Promise<string> {
  const bytes = Buffer.alloc(4096);
  return bytes.toString("utf8", 0, await socket.read(bytes) ?? 0);
}

Deno.test("the token and a sign-in outlive a restart, until the token is replaced", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const { token } = server;
  if (Deno.build.os !== "windows") {
    assert.equal(Deno.statSync(scratch.path("data/admin-token")).mode! & 0o777, 0o600);
  }
  const [link] = await server.waitFor(/http:\S+\/sign-in\?code=\S+(?=\n)/);
  const signedIn = await fetch(link, { redirect: "manual" });
  await signedIn.bytes();
  const cookie = signedIn.headers.get("set-cookie")!.split(";")[0];
  const browse = () => statusOf(fetch(`${server.url}/list`, { headers: { cookie } }));
  assert.equal(await browse(), 200);
  assert.equal(await server.stop("SIGINT"), 0);
  assert.match(server.stderr, /GET \/list 200/);
  assert.ok(!(server.stdout + server.stderr).includes(token));

  await server.restart();
  assert.equal(server.token, token);
  assert.equal(await browse(), 200);
  assert.equal(await statusOf(fetch(link)), 401);

  scratch.write("data/admin-token", Buffer.from("\uFEFFtyped by hand\r\n", "utf16le"));
  await server.restart();
  assert.equal(await browse(), 401);
  const headers = { authorization: "Bearer typed by hand" };
  assert.equal(await statusOf(server.fetch("/list", { headers })), 200);
});

Deno.test("a server that cannot start says why in one message", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { env: { LARDER_ADMIN_TOKEN: "given" } });
  const run = (data: string, ...args: string[]) => runServer(scratch, ["--data", data, ...args]);

  await t.step("a port in use", async () => {
    assertOneMessage(await run("other", "--port", `${server.port}`), 1, /already in use.*--port/s);
  });
  await t.step("a locked data directory", async () => {
    assertOneMessage(await run(server.data), 1, /in use by another.*--data/s);
  });
  await t.step("a data directory of a newer format", async () => {
    const marker = JSON.parse(Deno.readTextFileSync(scratch.path("data/larder-store.json")));
    scratch.write("newer/larder-store.json", JSON.stringify({ ...marker, format: 999 }));
    assertOneMessage(await run("newer"), 1, /format 999.*Upgrade/s);
  });
  await t.step("a data directory that is a file", async () => {
    assertOneMessage(
      await run(scratch.write("file", "text")),
      1,
      /Cannot use .* as the data directory/,
    );
  });
  await t.step("an unknown flag", async () => {
    assertOneMessage(await run("other", "--prot", "1"), 2, /--prot.*--port/s);
  });
  await t.step("an unknown config key", async () => {
    scratch.write("larder.json", '{"hots": "localhost"}');
    assertOneMessage(await run("other", "--config", "larder.json"), 2, /"hots".*"host"/s);
  });
  await t.step("an empty token file", async () => {
    scratch.write("other/admin-token", "\n");
    assertOneMessage(await run("other"), 2, /admin-token" is empty/);
  });
  await t.step("and the first server goes on, with the token from its variable", async () => {
    assert.equal(await statusOf(server.fetch("/list")), 200);
  });
});

Deno.test("a path with .. or NUL is refused, not resolved", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { args: ["--no-auth"] });
  for (const path of ["/download/../admin-token", "/list/%2e%2e", "/download/a%00", "/list/./a"]) {
    const socket = await connect(server, `GET ${path} HTTP/1.0\r\nHost: localhost\r\n\r\n`);
    assert.match(await new Response(socket.readable).text(), /^HTTP\S+ 400 .*"bad-path"/s, path);
  }
});

Deno.test("a signal lets a request body and a download finish, past idle connections", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { args: ["--no-auth"] });
  const content = seededBytes(1, 24 * 1024 * 1024);
  const body = new FormData();
  body.set("file", new File([content], "big"));
  assert.equal(await statusOf(server.fetch("/upload", { method: "POST", body })), 200);

  using idle = await connect(server, "GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n");
  assert.match(await nextText(idle), /^HTTP\/1.1 200/);
  const download = await server.fetch("/download/big");
  const commit = JSON.stringify({ changes: [{ path: "late", kind: "directory", mtime: 0 }] });
  using sending = await connect(
    server,
    "POST /api/v1/commits HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\n" +
      `Content-Length: ${commit.length}\r\n\r\n`,
  );
  assert.match(await nextText(sending), /100 Continue/);

  const stopped = server.stop("SIGTERM");
  await until(async () => await statusOf(server.fetch("/health")) === 503, "the stop to begin");
  await sending.write(Buffer.from(commit));
  assert.match(await nextText(sending), /^HTTP\/1.1 200/);
  assert.equal(hash("sha256", await download.bytes()), hash("sha256", content));
  assert.equal(await stopped, 0);
  assert.doesNotMatch(server.stderr, /Gave up/);

  await server.restart();
  assert.equal(await statusOf(server.fetch("/list/late")), 200);
});
