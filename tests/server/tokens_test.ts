import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { until } from "../support/scratch.ts";
import { assertRefused, serveInProcess } from "./in_process.ts";

const TUS = { "tus-resumable": "1.0.0" };
const TUS_BYTES = { ...TUS, "content-type": "application/offset+octet-stream" };

async function device(server, wish) {
  const added = await server.post("/tokens", wish);
  assert.equal(added.status, 200, added.text);
  const headers = { authorization: `Bearer ${added.json.token}` };
  const ask = (path, init = {}) =>
    server.anonymous(path, { ...init, headers: { ...headers, ...init.headers } });
  return {
    token: added.json.token,
    headers,
    ask,
    used: async () => (await ask("/api/v1/whoami")).json.usedBytes,
    upload(name, content) {
      const body = new FormData();
      body.append("file", new File([content], name));
      return ask("/upload", { method: "POST", body });
    },
    createTus: (size) =>
      ask("/tus/", {
        method: "POST",
        headers: { ...TUS, "upload-length": `${size}`, "upload-metadata": "filename YQ==" },
      }),
    patch: (url, offset, body) =>
      ask(url, { method: "PATCH", headers: { ...TUS_BYTES, "upload-offset": `${offset}` }, body }),
  };
}

Deno.test("a token that would not mean what it seems to is refused", async () => {
  await using server = await serveInProcess();
  await device(server, { name: "laptop" });
  assertRefused(await server.post("/tokens", { name: "laptop" }), 409, "conflict");
  for (
    const wish of [
      { name: "Admin" },
      { name: "a/b" },
      { name: "" },
      { name: "boss", role: "admin", prefix: "x" },
      { name: "tv", role: "read", quota: 5 },
    ]
  ) assertRefused(await server.post("/tokens", wish), 400, "usage");
  assertRefused(await server.post("/tokens", { name: "a", rol: "read" }), 400, "bad-request");
  assertRefused(await server.post("/tokens/revoke", { name: "admin" }), 400, "usage");
  assertRefused(await server.post("/tokens/revoke", { name: "nobody" }), 404, "not-found");
});

Deno.test("a name that is given out again brings back no token, cookie or upload", async () => {
  await using server = await serveInProcess();
  const first = await device(server, { name: "laptop", quota: 1000 });
  const body = new URLSearchParams({ token: first.token });
  const signedIn = await server.anonymous("/sign-in", { method: "POST", body });
  const headers = { cookie: signedIn.headers.get("set-cookie").split(";")[0] };
  assert.equal((await server.anonymous("/api/v1/whoami", { headers })).json.name, "laptop");
  const url = (await first.createTus(900)).headers.get("location");
  assert.equal((await first.patch(url, 0, randomBytes(800))).status, 204);

  await server.post("/tokens/revoke", { name: "laptop" });
  const second = await device(server, { name: "laptop", quota: 1000 });
  assertRefused(await first.ask("/api/v1/whoami"), 401, "unauthorized");
  assertRefused(await server.anonymous("/api/v1/whoami", { headers }), 401, "unauthorized");
  assertRefused(await second.patch(url, 800, randomBytes(100)), 404, "not-found");
  await until(async () => await second.used() === 0, "the old upload's bytes to be given back");
});

Deno.test("revoking breaks off a download and refuses an upload under way", async () => {
  await using server = await serveInProcess();
  const laptop = await device(server, { name: "laptop" });
  await laptop.upload("big", Buffer.alloc(48 * 2 ** 20));
  const download = await fetch(`${server.url}/download/laptop/big`, { headers: laptop.headers });
  const { readable, writable } = new TransformStream();
  const writer = writable.getWriter();
  const upload = laptop.ask("/api/v1/commits", {
    method: "POST",
    body: readable,
    headers: { "larder-request": "slow" },
  });
  await writer.write(Buffer.from('{"changes":[{"path":"laptop/late",'));
  await until(
    async () => (await laptop.ask("/api/v1/progress?request=slow")).json.state === "receiving",
    "the request to be admitted",
  );

  await server.post("/tokens/revoke", { name: "laptop" });
  await assert.rejects(download.bytes());
  await writer.write(Buffer.from('"kind":"file","mtime":0}]}'));
  await writer.close().catch(() => {});
  assertRefused(await upload, 401, "unauthorized", /revoked/);
  assert.equal((await server.admin("/download/laptop/late")).status, 404);
});

Deno.test("the list page starts at the prefix and links to nothing above it", async () => {
  await using server = await serveInProcess();
  const kid = await device(server, { name: "kid", prefix: "family/kid" });
  assert.match((await kid.ask("/list")).text, /nothing here/);
  await kid.upload("a.txt", "a");
  const { text } = await kid.ask("/list");
  assert.match(text, /href="\/download\/family\/kid\/a.txt"/);
  assert.doesNotMatch(text, /href="\/list\/(family)?"/);
});

Deno.test("a quota holds for multipart and tus, and never stops a read or deletion", async () => {
  await using server = await serveInProcess();
  const laptop = await device(server, { name: "laptop", quota: 1000 });
  assert.equal((await laptop.upload("b", randomBytes(400))).status, 200);
  assertRefused(await laptop.upload("c", randomBytes(601)), 413, "over-quota", /"laptop".*1000/);
  assertRefused(await laptop.createTus(601), 413, "over-quota");

  const [one, other] = [await laptop.createTus(600), await laptop.createTus(600)]
    .map(({ headers }) => headers.get("location"));
  await laptop.patch(one, 0, randomBytes(500));
  assert.equal(await laptop.used(), 900);
  assertRefused(await laptop.patch(other, 0, randomBytes(101)), 413, "over-quota");
  assert.equal((await laptop.patch(one, 500, randomBytes(100))).status, 204);
  assert.equal(await laptop.used(), 1000);

  assert.equal((await laptop.ask("/download/laptop/a")).bytes.length, 600);
  const body = JSON.stringify({ changes: [{ path: "laptop/a", kind: "deleted", mtime: 0 }] });
  assert.equal((await laptop.ask("/api/v1/commits", { method: "POST", body })).status, 200);
  assert.equal(await laptop.used(), 1000);
});
