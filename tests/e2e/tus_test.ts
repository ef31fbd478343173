import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { AWKWARD_NAMES, percentEncoded } from "../support/awkward_names.ts";
import { startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { BYTES, metadata, stagedBytes, tusClient } from "../support/tus.ts";
import { assertRefused } from "../server/in_process.ts";

Deno.test("tus against a real server", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { args: ["--max-file-size", "4MiB"] });
  const tus = tusClient((path, init) => server.fetch(path, init));
  const content = seededBytes(1, 3_000_000);
  async function download(path) {
    const response = await server.fetch(`/download/${path}`);
    const bytes = Buffer.from(await response.bytes());
    return { status: response.status, etag: response.headers.get("etag"), bytes };
  }
  /** Promises the whole content, and sends only its start. */
  async function beginPatch(url, count) {
    const socket = await Deno.connect({ hostname: "127.0.0.1", port: server.port });
    const head = `PATCH ${url} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer ${server.token}\r\n` +
      `Tus-Resumable: 1.0.0\r\nUpload-Offset: 0\r\nContent-Type: ${BYTES["content-type"]}\r\n` +
      `Content-Length: ${content.length}\r\n\r\n`;
    const bytes = Buffer.concat([Buffer.from(head), content.subarray(0, count)]);
    for (let at = 0; at < bytes.length;) at += await socket.write(bytes.subarray(at));
    await until(() => stagedBytes(server.data) > 0, "the first bytes");
    return socket;
  }
  const form = new FormData();
  form.set("file", new File([content], "by-form"));
  await (await server.fetch("/upload", { method: "POST", body: form })).text();
  const expected = { ...await download("by-form"), bytes: Buffer.from(content) };

  await t.step("OPTIONS names the extensions and the limit, and invites no origin", async () => {
    const { status, headers } = await tus.send("OPTIONS", "/tus");
    assert.deepEqual([status, headers.get("tus-max-size")], [204, "4194304"]);
    assert.match(headers.get("tus-extension"), /with-upload.*termination,expiration,concatenation/);
    assert.deepEqual([...headers.keys()].filter((name) => name.startsWith("access-control")), []);
  });

  await t.step("a reported offset survives a kill, and the ETag is that of /upload", async () => {
    const url = await tus.create("killed", content.length);
    assert.equal((await tus.patch(url, 0, content.subarray(0, 1234567))).offset, 1234567);
    await server.stop("SIGKILL");
    await server.restart();
    assert.equal((await tus.head(url)).offset, 1234567);
    assert.equal((await download("killed")).status, 404);
    assert.equal((await tus.patch(url, 1234567, content.subarray(1234567))).offset, 3_000_000);
    await server.stop("SIGKILL");
    await server.restart();
    assert.deepEqual(await download("killed"), expected);
    assert.equal((await tus.head(url)).offset, 3_000_000);
    assert.equal(stagedBytes(server.data), 0);
  });

  for (const how of ["cut off", "stalled"]) {
    await t.step(`a PATCH that is ${how} keeps what arrived`, async () => {
      const url = await tus.create(how, content.length);
      const socket = await beginPatch(url, 700_001);
      if (how === "cut off") socket.close();
      const { offset } = await tus.head(url);
      if (how === "stalled") socket.close();
      assert.equal(offset, 700_001);
      await tus.patch(url, offset, content.subarray(offset));
      assert.deepEqual(await download(how), expected);
    });
  }

  await t.step("parts are joined in the order given, and their space is freed", async () => {
    const second = await tus.part(content.subarray(1_000_000));
    const first = await tus.part(content.subarray(0, 10), 1_000_000);
    assertRefused(await tus.join("joined", [first, second]), 400, "bad-request", /not complete/);
    await tus.patch(first, 10, content.subarray(10, 1_000_000));
    assertRefused(await tus.join("big", [second, second, first]), 413, "too-large");
    const url = (await tus.join("joined", [server.url + first, second])).headers.get("location");
    assert.deepEqual(await download("joined"), expected);
    assert.equal((await tus.head(url)).headers.get("upload-length"), "3000000");
    assertRefused(await tus.patch(url, 3_000_000, "x"), 403, "forbidden");
    assertRefused(await tus.join("other", [first]), 400, "bad-request", /another file/);
    assert.equal(stagedBytes(server.data), 0);
  });

  await t.step("a length of 0 makes the empty file, and a length may come last", async () => {
    await tus.create("empty", 0);
    const { status, bytes } = await download("empty");
    assert.deepEqual([status, bytes.length], [200, 0]);
    const url = await tus.created({ "upload-defer-length": 1, ...metadata({ filename: "late" }) });
    await tus.patch(url, 0, content);
    assert.equal((await tus.head(url)).headers.get("upload-defer-length"), "1");
    assertRefused(await tus.patch(url, 3_000_000, "", { "upload-length": 5e6 }), 413, "too-large");
    await tus.patch(url, 3_000_000, "", { "upload-length": 3_000_000 });
    assert.deepEqual(await download("late"), expected);
  });

  await t.step("awkward names keep their bytes", async () => {
    for (const filename of AWKWARD_NAMES) {
      const about = metadata({ filename, dir: "/names/" });
      await tus.created({ "upload-length": filename.length, ...about, ...BYTES }, filename);
      assert.deepEqual((await download(`names/${percentEncoded(filename)}`)).bytes, filename);
    }
  });

  await t.step("bad requests are refused with tus's statuses, and DELETE ends it", async () => {
    const post = (filename, headers = {}) =>
      tus.send("POST", "/tus/", { "upload-length": 5, ...metadata({ filename }), ...headers });
    assertRefused(await post("../x"), 400, "bad-path");
    assertRefused(await post(""), 400, "bad-request", /filename/);
    assertRefused(await post("names"), 409, "conflict", /directory/);
    assertRefused(await post("empty/x"), 409, "conflict", /file/);
    assertRefused(await post("x", { "upload-length": 4194305 }), 413, "too-large");
    assertRefused(await post("x", { "upload-length": -1 }), 400, "bad-request");
    assertRefused(await post("x", { "upload-concat": "final;" }), 400, "bad-request");
    assertRefused(await post("x", { "tus-resumable": "0.2.2" }), 412, "precondition-failed");
    const url = await tus.create("x", 5);
    assertRefused(await tus.patch(url, 1, "a"), 409, "conflict");
    assertRefused(await tus.patch(url, 0, "abcdef"), 413, "too-large");
    assertRefused(await tus.patch(url, 0, new Blob(["abcde", "f"]).stream()), 413, "too-large");
    assertRefused(await tus.patch(url, 0, "a", { "content-type": "a/b" }), 415, "bad-request");
    assertRefused(await tus.send("GET", url), 405, "method-not-allowed");
    assert.equal((await tus.patch(url, 0, "ab")).offset, 2);
    assert.equal((await tus.send("POST", url, { "x-http-method-override": "DELETE" })).status, 204);
    assertRefused(await tus.patch(url, 2, "cde"), 404, "not-found");
    assert.equal(stagedBytes(server.data), 0);
  });
});

Deno.test("every refusal at a tus URL names the protocol's version", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const refusals = [{ authorization: "Bearer wrong" }, { "sec-fetch-site": "cross-site" }];
  const statuses = [];
  for (const headers of refusals) {
    for (const path of ["/tus", "/tus/some-id"]) {
      const response = await fetch(server.url + path, { method: "POST", headers });
      await response.text();
      statuses.push(response.status);
      assert.equal(response.headers.get("tus-resumable"), "1.0.0");
    }
  }
  assert.deepEqual(statuses, [401, 401, 403, 403]);
});
