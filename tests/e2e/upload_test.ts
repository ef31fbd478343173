import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { parse } from "content-disposition";
import { MAX_UPLOAD_PARTS, MiB } from "../../lib/core/limits.ts";
import type { Entry } from "../../lib/core/protocol.ts";
import { startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";

const MULTIPART = "multipart/form-data; boundary=edge";
const CLOSE = "--edge--\r\n";

function form(...files: [name: string, content: BlobPart][]): RequestInit {
  const body = new FormData();
  body.append("note", "not a file");
  for (const [name, content] of files) body.append("file", new Blob([content]), name);
  return { method: "POST", body };
}

function part(filename: string, content: string): string {
  const header = `Content-Disposition: form-data; name="file"; filename="${filename}"`;
  return `--edge\r\n${header}\r\n\r\n${content}\r\n`;
}

/** A character stands for one byte. */
function raw(body: string): RequestInit {
  const headers = { "Content-Type": MULTIPART };
  return { method: "POST", headers, body: Buffer.from(body, "latin1") };
}

Deno.test("uploading", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { args: ["--max-file-size", "10M"] });
  async function upload(query: string, init: RequestInit): Promise<Entry[]> {
    const response = await server.fetch(`/upload${query}`, init);
    const answer = await response.json();
    assert.equal(response.status, 200, answer.message);
    return answer.files;
  }
  async function isStored(path: string): Promise<boolean> {
    return (await server.fetch(`/download/${path}`, { method: "HEAD" })).status !== 404;
  }

  await t.step("several files go to the root or to dir, and come back the same", async () => {
    const big = seededBytes(1, 10 * MiB);
    const files = await upload("?dir=/a+b/c/", form(["big", big], ["empty", ""], ["d/e", "deep"]));
    assert.deepEqual(
      files.map(({ path, size }) => [path, size]),
      [["a b/c/big", big.length], ["a b/c/empty", 0], ["a b/c/d/e", 4]],
    );
    assert.ok(Buffer.from(big).equals(await (await server.fetch("/download/a b/c/big")).bytes()));
    assert.equal(await (await server.fetch("/download/a b/c/d/e")).text(), "deep");
    assert.equal((await upload("", form(["top", "x"])))[0].path, "top");
  });

  await t.step("a browser's form is sent back to the list", async () => {
    for (const [query, list] of [["", "/list"], ["?dir=a%23b/c", "/list/a%23b/c"]]) {
      const init = { ...form(["f", "x"]), headers: { Accept: "text/html" } };
      const response = await server.fetch(`/upload${query}`, { ...init, redirect: "manual" });
      await response.body?.cancel();
      assert.deepEqual([response.status, response.headers.get("Location")], [303, list]);
    }
    assert.ok(await isStored("a%23b/c/f"));
  });

  await t.step("awkward names survive the upload and Content-Disposition", async () => {
    const names = [
      ..."a#b a&b a+b a%b a%41 a;b a?b -rf テスト.txt <b>x \u00e5 a\u030a Test test a..b 😀".split(
        " ",
      ),
      ...['a"b', "a\nb", "a\\b", "a\\", "\x1b[31m", " a ", "it's (1)*", "n".repeat(255)],
    ];
    const files = await upload("?dir=names", form(...names.map((n): [string, string] => [n, n])));
    assert.deepEqual(files.map(({ path }) => path), names.map((name) => `names/${name}`));
    for (const name of names) {
      const response = await server.fetch(`/download/names/${encodeURIComponent(name)}`);
      const disposition = response.headers.get("Content-Disposition")!;
      assert.equal(await response.text(), name);
      assert.match(disposition, /^attachment; [ -~]+$/);
      assert.equal(parse(disposition).parameters.filename, name);
    }
  });

  await t.step("names that are not UTF-8 keep their bytes", async () => {
    await upload("", raw(part("\xfe", "FE") + part("\xff", "FF") + CLOSE));
    for (const byte of ["FE", "FF"]) {
      const response = await server.fetch(`/download/%${byte}`);
      assert.equal(await response.text(), byte);
      assert.equal(
        response.headers.get("Content-Disposition"),
        `attachment; filename=_; filename*=ISO-8859-1''%${byte}`,
      );
    }
  });

  await t.step("a refused upload says why and stores none of its files", async () => {
    const good = part("good", "x");
    const many = Array.from({ length: MAX_UPLOAD_PARTS }, (_, n) => part(`f${n}`, "")).join("");
    const cases: [RequestInit, number, RegExp][] = [
      [form(), 400, /no file/],
      [raw(part("", "") + CLOSE), 400, /no file/],
      [{ method: "POST" }, 400, /Content-Type/],
      [{ method: "POST", body: "text" }, 400, /Content-Type/],
      [raw(""), 400, /multipart/],
      [raw(good + part("", "text") + CLOSE), 400, /no filename/],
      [raw(good + part("cut", "off")), 400, /closing boundary/],
      [raw(good + part("../up", "x") + CLOSE), 400, /"\.\."/],
      [raw(good + part("/etc/x", "x") + CLOSE), 400, /empty name/],
      [raw(good + part("a\0b", "x") + CLOSE), 400, /NUL/],
      [raw(good + good + CLOSE), 400, /two files/],
      [raw(good + part("a b", "x") + CLOSE), 409, /a b/],
      [raw(good + part("top/x", "x") + CLOSE), 409, /top/],
      [raw(good + many + CLOSE), 413, /1,000 files/],
      [form(["good", "x"], ["huge", new Uint8Array(10 * MiB + 1)]), 413, /10.0 MiB/],
    ];
    for (const [init, status, message] of cases) {
      const response = await server.fetch("/upload", init);
      assert.match((await response.json()).message, message);
      assert.equal(response.status, status, String(message));
      assert.equal(await isStored("good"), false, String(message));
    }
    assert.equal((await upload("?dir=many", raw(many + CLOSE))).length, MAX_UPLOAD_PARTS);
  });

  await t.step("a connection that drops in the middle stores nothing", async () => {
    const head = [
      "POST /upload HTTP/1.1",
      "Host: localhost",
      `Authorization: Bearer ${server.token}`,
      `Content-Type: ${MULTIPART}`,
      "Content-Length: 100000",
    ];
    const logged = () => server.stderr.split("POST /upload").length;
    const before = logged();
    {
      using socket = await Deno.connect({ hostname: "127.0.0.1", port: server.port });
      const body = part("whole", "x") + part("half", "y".repeat(1000));
      await socket.write(Buffer.from(`${head.join("\r\n")}\r\n\r\n${body}`));
    }
    await until(() => logged() > before, "the request to be logged");
    assert.deepEqual([await isStored("whole"), await isStored("half")], [false, false]);
    assert.doesNotMatch(server.stderr, /^\s+at /m);
  });
});
