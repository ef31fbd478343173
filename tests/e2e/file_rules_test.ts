import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { jsonLines, runClient, startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";

Deno.test("the file rules hold at every door", async ({ step }) => {
  using scratch = new Scratch();
  const args = ["--max-file-size", "1000", "--allow-type", ".TXT, tar.gz"];
  await using server = await startServer(scratch, { args });
  const ask = async (path: string, init?: RequestInit) => {
    const response = await server.fetch(path, init);
    return { status: response.status, headers: response.headers, text: await response.text() };
  };
  const post = (path: string, body: BodyInit | undefined, headers = {}) =>
    ask(path, { method: "POST", body, headers });
  const api = (path: string, value: object) => post(`/api/v1${path}`, JSON.stringify(value));
  const client = (args: string[], stdin?: Uint8Array<ArrayBuffer>) =>
    runClient(scratch, server, args, { stdin });
  const tus = (name: string, headers: object, body?: BodyInit) =>
    post("/tus/", body, {
      "tus-resumable": "1.0.0",
      "upload-metadata": `filename ${btoa(name)}`,
      "content-type": "application/offset+octet-stream",
      ...headers,
    });
  const addChunk = async (size: number) => {
    const id = hash("sha256", new Uint8Array(size));
    const batch = Uint8Array.fromHex(id + size.toString(16).padStart(8, "0") + "00".repeat(size));
    assert.equal((await post("/api/v1/chunks", batch)).status, 200);
    return id;
  };

  const doors: Record<string, (path: string, size: number) => Promise<{ status: number }>> = {
    form(path, size) {
      const form = new FormData();
      form.append("file", new Blob([new Uint8Array(size)]), path);
      return post("/upload", form);
    },
    tus: (path, size) => tus(path, { "upload-length": size }, new Uint8Array(size)),
    async concatenation(path, size) {
      const urls = [];
      for (const length of [1, size - 1]) {
        const headers = { "upload-concat": "partial", "upload-length": length };
        urls.push((await tus("part", headers, new Uint8Array(length))).headers.get("location"));
      }
      return tus(path, { "upload-concat": `final;${urls.join(" ")}` });
    },
    async commit(path, size) {
      const chunks = [await addChunk(size)];
      return api("/commits", { changes: [{ path, kind: "file", mtime: 0, chunks }] });
    },
  };
  const cases = [
    ["a.txt", 1000, 200],
    ["b.Tar.GZ", 2, 200],
    ["c.txt", 1001, 413],
    ["d.gz", 2, 415],
    ["e.txt/txt", 2, 415],
  ] as const;
  for (const [door, send] of Object.entries(doors)) {
    await step(door, async () => {
      for (const [name, size, expected] of cases) {
        const { status } = await send(`${door}/${name}`, size);
        assert.equal(status === 201 ? 200 : status, expected, name);
        assert.equal((await ask(`/download/${door}/${name}`)).status, status < 300 ? 200 : 404);
      }
    });
  }

  await step("a draft, and what clients are told", async () => {
    const chunks = Array(1024).fill(await addChunk(1));
    assert.equal((await api("/drafts", { draft: "too-long", offset: 0, chunks })).status, 413);
    const told = JSON.parse((await ask("/api/v1/rules")).text);
    assert.deepEqual(told, { maxFileSize: 1000, allowedTypes: ["txt", "tar.gz"] });
  });

  await step("sync leaves files out, and keeps their earlier versions", async () => {
    scratch.write("in/grows.txt", "small");
    const sync = ["sync", scratch.path("in"), "--as", "in", "--once", "--json"];
    assert.equal((await client(sync)).code, 0);
    scratch.write("in/grows.txt", "x".repeat(1001));
    scratch.write("in/a.exe", "program");
    scratch.write("in/new.txt", "new");
    const { code, stdout, stderr } = await client(sync);
    assert.equal(code, 3, stderr);
    assert.match(stderr, /Left out .grows\.txt.: it is over the limit/);
    assert.match(stderr, /Left out .a\.exe.: .*--allow-type/);
    assert.equal(jsonLines(stdout).at(-1)!.bytes, 3);
    assert.equal((await ask("/download/in/grows.txt")).text, "small");
    assert.equal((await ask("/download/in/new.txt")).text, "new");
  });

  await step("put refuses before it sends", async () => {
    const fromFile = (name: string) => client(["put", scratch.path(`in/${name}`)]);
    assert.match((await fromFile("a.exe")).stderr, /--allow-type/);
    assert.match((await fromFile("grows.txt")).stderr, /--max-file-size/);
    const piped = await client(["put", "-", "piped.txt"], new Uint8Array(2000));
    assert.match(piped.stderr, /--max-file-size/);
    const chunks = ["program", "x".repeat(1001), new Uint8Array(2000)]
      .map((content) => hash("sha256", content));
    assert.deepEqual(JSON.parse((await api("/chunks/missing", { chunks })).text).missing, chunks);
  });
});
