import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import { MiB } from "../../lib/core/limits.ts";
import type { Entry } from "../../lib/core/protocol.ts";
import { startServer, type TestServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";

async function put(server: TestServer, name: string, content: BlobPart): Promise<Entry> {
  const body = new FormData();
  body.append("file", new Blob([content]), name);
  const response = await server.fetch("/upload", { method: "POST", body });
  assert.equal(response.status, 200);
  return (await response.json()).files[0];
}

/** Changes one stored byte, found by the bytes that follow it. */
function damage(server: TestServer, content: Uint8Array, offset: number): void {
  const hot = join(server.data, "hot");
  for (const name of [...Deno.readDirSync(hot)].map(({ name }) => join(hot, name))) {
    const at = Buffer.from(Deno.readFileSync(name)).indexOf(content.subarray(offset, offset + 32));
    if (at < 0) continue;
    using pack = Deno.openSync(name, { write: true });
    pack.seekSync(at, Deno.SeekMode.Start);
    pack.writeSync(Uint8Array.of(content[offset] ^ 1, content[offset + 1] ^ 1));
    return;
  }
  assert.fail("No hot pack holds those bytes.");
}

Deno.test("downloading", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  async function get(path: string, headers: Record<string, string> = {}, method = "GET") {
    const response = await server.fetch(`/download/${path}`, { headers, method });
    const bytes = Buffer.from(await response.arrayBuffer());
    const header = (name: string) => response.headers.get(name)!;
    return { status: response.status, header, bytes, text: bytes.toString() };
  }
  const five = await put(server, "five.txt", "hello");
  const big = seededBytes("big", 12 * MiB);
  await put(server, "big.bin", big);

  await t.step("GET and HEAD describe a file alike, and it is never compressed", async () => {
    const content = "<script>alert(1)</script>".repeat(400);
    const page = await put(server, "page.html", content);
    for (const method of ["GET", "HEAD"]) {
      const answer = await get("page.html", { "Accept-Encoding": "gzip, br" }, method);
      assert.deepEqual([answer.status, answer.text], [200, method === "GET" ? content : ""]);
      const expected = {
        "ETag": `"${page.etag}"`,
        "Last-Modified": new Date(page.backedUpAt).toUTCString(),
        "Accept-Ranges": "bytes",
        "Content-Length": "10000",
        "Content-Encoding": null,
        "Content-Type": "text/html",
        "Content-Disposition": "attachment; filename=page.html",
        "X-Content-Type-Options": "nosniff",
        "Content-Security-Policy": "sandbox; default-src 'none'",
      };
      for (const [name, value] of Object.entries(expected)) {
        assert.equal(answer.header(name), value, `${method} ${name}`);
      }
    }
  });

  await t.step("a range is cut to the file, or refused if it misses it", async () => {
    await put(server, "empty", "");
    const cases = [
      ["five.txt", "0-9", 206, "bytes 0-4/5", "hello"],
      ["five.txt", "-2", 206, "bytes 3-4/5", "lo"],
      ["five.txt", "3-1", 200, null, "hello"],
      ["empty", "0-", 200, null, ""],
    ] as const;
    for (const [path, spec, ...expected] of cases) {
      const { status, header, text } = await get(path, { Range: `bytes=${spec}` });
      assert.deepEqual([status, header("Content-Range"), text], expected);
    }
    for (const spec of ["9-", Array(65).fill("0-0").join()]) {
      const { status, header, text } = await get("five.txt", { Range: `bytes=${spec}` });
      assert.deepEqual([status, header("Content-Range")], [416, "bytes */5"]);
      assert.equal(JSON.parse(text).code, "range-not-satisfiable");
    }
    const head = await get("five.txt", { Range: "bytes=0-0" }, "HEAD");
    assert.deepEqual([head.status, head.header("Content-Length")], [200, "5"]);
  });

  await t.step("several ranges come as multipart/byteranges", async () => {
    const { status, header, text } = await get("five.txt", { Range: "bytes=0-0,2-2" });
    const [, boundary] = /^multipart\/byteranges; boundary=(.+)$/.exec(header("Content-Type"))!;
    const part = (span: string, content: string) =>
      `--${boundary}\r\nContent-Type: text/plain\r\n` +
      `Content-Range: bytes ${span}/5\r\n\r\n${content}\r\n`;
    assert.equal(status, 206);
    assert.equal(text, `${part("0-0", "h")}${part("2-2", "l")}--${boundary}--\r\n`);
    assert.equal(header("Content-Length"), String(text.length));
  });

  await t.step("a file of many chunks comes back whole and in ranges, all at once", async () => {
    const spans = [[0, big.length], [1, 9 * MiB], [5 * MiB + 7, big.length], [MiB, MiB + 1]];
    await Promise.all(spans.map(async ([start, end]) => {
      const { bytes } = await get("big.bin", { Range: `bytes=${start}-${end - 1}` });
      assert.ok(bytes.equals(big.subarray(start, end)), `${start} to ${end}`);
    }));
  });

  await t.step("conditions give 304, 412, a range or the whole file", async () => {
    const etag = `"${five.etag}"`;
    const date = new Date(five.backedUpAt).toUTCString();
    const Range = "bytes=1-";
    const cases: [Record<string, string>, number][] = [
      [{ "If-None-Match": etag, Range: "bytes=9-" }, 304],
      [{ "If-Modified-Since": date }, 304],
      [{ "If-Match": '"other"' }, 412],
      [{ "If-Unmodified-Since": new Date(0).toUTCString() }, 412],
      [{ Range, "If-Range": etag }, 206],
      [{ Range, "If-Range": date }, 206],
      [{ Range, "If-Range": `W/${etag}` }, 200],
      [{ Range: "bytes=9-", "If-Range": '"outdated"' }, 200],
    ];
    for (const [headers, status] of cases) {
      assert.equal((await get("five.txt", headers)).status, status, JSON.stringify(headers));
    }
    assert.equal((await get("five.txt", { "If-None-Match": etag })).header("ETag"), etag);
  });

  await t.step("two versions within one second cannot be spliced by date", async () => {
    let round = 0;
    const date = await until(async () => {
      const first = await put(server, "twin", `old ${++round}`);
      const second = await put(server, "twin", `new ${round}`);
      const [a, b] = [first, second].map((entry) => new Date(entry.backedUpAt).toUTCString());
      return a === b ? a : undefined;
    }, "two versions within one second");
    const resumed = await get("twin", { Range: "bytes=2-", "If-Range": date });
    assert.deepEqual([resumed.status, resumed.text], [200, `new ${round}`]);
    assert.equal((await get("twin", { "If-Modified-Since": date })).status, 200);
    assert.equal((await get("twin", { "If-Unmodified-Since": date })).status, 412);
  });

  await t.step("an older version is reached by time or number, under its own path", async () => {
    const old = await put(server, "notes/a", "old");
    await until(() => Date.now() > Date.parse(old.backedUpAt), "the clock to move");
    await put(server, "notes/a", "new");
    assert.equal((await get("notes/a")).text, "new");
    assert.equal((await get(`notes/a?at=${old.backedUpAt}`)).text, "old");
    assert.equal((await get(`notes/a?version=${old.version}`)).text, "old");
    const refusals: [string, number, RegExp][] = [
      [`five.txt?version=${old.version}`, 404, /no file/],
      ["notes/a?at=2001-01-01", 404, /was nothing on 2001-.* The first backup/],
      ["missing", 404, /nothing at "missing"/],
      ["notes/a?at=soon", 400, /not a time/],
      ["notes/a?version=x", 400, /not a whole number/],
      ["notes/a?at=now&version=1", 400, /both/],
      ["?version=1", 400, /is a directory/],
      ["a%00b", 400, /NUL/],
    ];
    for (const [path, expected, message] of refusals) {
      const { status, text } = await get(path);
      assert.equal(status, expected, path);
      assert.match(JSON.parse(text).message, message);
    }
  });

  await t.step("damage is an error at the start, and breaks the connection later", async () => {
    const content = seededBytes("damaged", 10 * MiB);
    await put(server, "damaged.bin", content);
    damage(server, content, content.length - 100);
    const response = await server.fetch("/download/damaged.bin");
    assert.equal(response.status, 200);
    await assert.rejects(response.arrayBuffer());
    for (const Range of ["bytes=-100", "bytes=-100,0-0"]) {
      const { status, text } = await get("damaged.bin", { Range });
      assert.deepEqual([status, JSON.parse(text).code], [500, "damaged"]);
    }
    await server.waitFor(/An answer failed: .*damaged\.bin/);
    assert.doesNotMatch(server.stderr, /^\s+at /m);
  });

  await t.step("an abandoned download does not keep the server from stopping", async () => {
    await (await server.fetch("/download/big.bin")).body!.cancel();
    assert.equal(await server.stop(), 0);
  });
});
