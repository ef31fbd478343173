import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as zip from "@zip.js/zip.js/lib/zip-core-custom.js";
import { nameFromBytes } from "../../lib/core/raw_names.ts";
import { folderZip } from "../../lib/server/zip/folder_zip.ts";
import { entryName } from "../../lib/server/zip/names.ts";
import { AWKWARD_NAMES } from "../support/awkward_names.ts";
import { seededBytes } from "../support/scratch.ts";
import { ruin, TestStore } from "../support/store.ts";
import { serveInProcess } from "./in_process.ts";

const MiB = 1024 * 1024;

function entriesOf(bytes) {
  const options = { useWebWorkers: false, checkSignature: true, filenameValidation: "tolerant" };
  return new zip.ZipReader(new zip.Uint8ArrayReader(new Uint8Array(bytes)), options).getEntries();
}

/** Names are Latin-1, to show their bytes. */
async function unpacked(bytes) {
  const found = {};
  for (const entry of await entriesOf(bytes)) {
    const content = entry.directory ? [] : await entry.arrayBuffer();
    found[Buffer.from(entry.rawFilename).toString("latin1")] = Buffer.from(content).toString("hex");
  }
  return found;
}

async function drained(pieces, copies = []) {
  for await (const piece of pieces) copies.push(Buffer.from(piece));
  return Buffer.concat(copies);
}

const now = (t) => Date.parse(t.store.tree.list({ path: "" }).at);
const zipOf = (t, path) => folderZip(t.store, path, now(t));

Deno.test("awkward names survive a ZIP, but for the one that would climb on Windows", async () => {
  await using t = await TestStore.open();
  await t.put(Object.fromEntries(AWKWARD_NAMES.map((name) => [`d/${nameFromBytes(name)}`, name])));
  const expected = AWKWARD_NAMES.map((name) => [
    `d/${name.toString("latin1").replace("..\\up", "..%5Cup")}`,
    name.toString("hex"),
  ]);
  const bytes = await drained(zipOf(t, "d"));
  assert.deepEqual(await unpacked(bytes), { "d/": "", ...Object.fromEntries(expected) });
  assert.ok((await entriesOf(bytes)).some(({ filename }) => filename === "d/テスト.txt"));
});

Deno.test("no name in a ZIP climbs or starts at a root on Windows, and no two become one", () => {
  assert.equal(entryName("d", "d/a\\.. \\b/..\\c"), "d/a%5C.. %5Cb/..%5Cc");
  assert.equal(entryName("d", "d/..%5Cc"), "d/..%255Cc");
  assert.deepEqual(["\\x", "c:", "..\\x"].map((top) => entryName(top, top)), [
    "_x",
    "c_",
    "..%5Cx",
  ]);
});

Deno.test("a ZIP holds times before 1970 and after 2038", async () => {
  await using t = await TestStore.open();
  const times = [-1000, 86_401_000, Date.UTC(2100, 0, 1, 0, 0, 1)];
  await t.commit(times.map((mtime, i) => ({ path: `d${i}`, kind: "directory", mtime })));
  const [, ...entries] = await entriesOf(await drained(zipOf(t, "")));
  assert.deepEqual(entries.map(({ lastModDate }) => lastModDate.getTime()), times);
});

Deno.test("a cold folder's ZIP shows one moment, reads its block once and leaves it cold", async () => {
  await using t = await TestStore.open();
  const files = Array.from({ length: 300 }, (_, i) => [`d/${i}`, seededBytes(i, 2000)]);
  await t.put(Object.fromEntries(files));
  await t.cool();
  await t.reopen();
  t.coldReads.length = 0;
  const pieces = zipOf(t, "d");
  const first = Buffer.from((await pieces.next()).value);
  await t.put({ "d/99": "changed", "d/new": "new" });
  assert.deepEqual(await unpacked(await drained(pieces, [first])), {
    "d/": "",
    ...Object.fromEntries(files.map(([path, bytes]) => [path, bytes.toHex()])),
  });
  assert.equal(t.coldReads.length, 1);
  await t.store.housekeeper.runRound();
  assert.equal(t.store.tree.entry("d/0").tier, "cold");
});

Deno.test("damage breaks a ZIP before its end, and refuses the next one at once", async () => {
  await using t = await TestStore.open();
  await t.put({ "d/a": seededBytes(1, MiB), "d/b": seededBytes(2, 5000) });
  ruin(t.files("hot")[0], -100);
  const sent = [];
  await assert.rejects(drained(zipOf(t, "d"), sent), { code: "damaged" });
  assert.ok(sent.length > 0);
  await assert.rejects(entriesOf(Buffer.concat(sent)));
  await assert.rejects(zipOf(t, "d").next(), /d\/b.*would not be whole/);
});

Deno.test("stalled ZIPs hold up no other, and hanging up releases their files", async () => {
  await using t = await TestStore.open();
  await t.put({ "d/a": seededBytes(1, 3 * MiB), "e/b": "b" });
  let open = 0;
  const { reader } = t.store;
  const original = reader.open.bind(reader);
  reader.open = (...args) => {
    const file = original(...args);
    open++;
    return { ...file, [Symbol.dispose]: () => (open--, file[Symbol.dispose]()) };
  };
  const stalled = Array.from({ length: 15 }, () => zipOf(t, "d"));
  for (const pieces of stalled) await pieces.next();
  assert.deepEqual(await unpacked(await drained(zipOf(t, "e"))), { "e/": "", "e/b": "62" });
  assert.equal(open, 15);
  for (const pieces of stalled) await pieces.return();
  assert.equal(open, 0);
});

Deno.test("/download gives a directory as a ZIP, at any moment, whatever the Range", async () => {
  await using server = await serveInProcess();
  const put = async (text) => {
    const body = new FormData();
    body.append("file", new Blob([text]), "a");
    assert.equal((await server.admin("/upload?dir=x/d", { method: "POST", body })).status, 200);
    return server.store.tree.entry("x/d/a").backedUpAt;
  };
  const get = async (path) => await unpacked((await server.admin(`/download${path}`)).bytes);
  assert.deepEqual(await get("/"), { "larder/": "" });
  const then = await put("1");
  await put("2");
  assert.deepEqual(await get(`/x/d?at=${then}`), { "d/": "", "d/a": "31" });
  assert.deepEqual(await get("/x/d/"), { "d/": "", "d/a": "32" });
  assert.equal((await get("/"))["larder/x/d/a"], "32");
  assert.equal((await server.admin("/download/x?at=2001-01-01")).status, 404);
  for (const method of ["GET", "HEAD"]) {
    const init = { method, headers: { range: "bytes=0-1" } };
    const { status, headers } = await server.admin("/download/x/d", init);
    assert.deepEqual(
      [status, ...["accept-ranges", "content-type"].map((h) => headers.get(h))],
      [200, "none", "application/zip"],
    );
    assert.match(headers.get("content-disposition"), /filename="?d\.zip/);
    assert.equal(headers.get("content-length"), null);
  }
});

Deno.test("a token gets its prefix as a ZIP, which breaks off when it is revoked", async () => {
  await using server = await serveInProcess();
  const { json } = await server.post("/tokens", { name: "phone", prefix: "phone" });
  const headers = { authorization: `Bearer ${json.token}` };
  const empty = await server.anonymous("/download/phone", { headers });
  assert.deepEqual(await unpacked(empty.bytes), { "phone/": "" });
  assert.equal((await server.anonymous("/download/", { headers })).status, 403);
  const body = new FormData();
  body.append("file", new Blob([new Uint8Array(48 * MiB)]), "big");
  await server.admin("/upload?dir=phone", { method: "POST", body });
  const response = await fetch(`${server.url}/download/phone`, { headers });
  assert.equal(response.status, 200);
  await server.store.tokens.revoke("phone");
  await assert.rejects(response.bytes());
});
