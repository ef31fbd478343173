import assert from "node:assert/strict";
import { createApp } from "../../lib/server/app.ts";
import { tusRoutes } from "../../lib/server/routes/tus.ts";
import { seededBytes, until } from "../support/scratch.ts";
import { START, TestStore } from "../support/store.ts";
import { metadata, stagedBytes, tusClient } from "../support/tus.ts";
import { assertRefused } from "./in_process.ts";

const DAY = 86_400_000;

function clientOf(test, { name = "ann", prefix = "", base = "" } = {}) {
  return tusClient(async (path, init) => {
    const { tokens } = test.store;
    const { id } = tokens.named(name) ?? (await tokens.add({ name, prefix })).token;
    const gate = { admit: (c) => (c.set("base", base), { id, name, prefix, role: "backup" }) };
    const app = createApp(tusRoutes(test.store, { maxFileSize: 2 ** 30 }), gate, () => {});
    return app(new Request(`http://localhost${path}`, init), {
      address: "127.0.0.1",
      isTls: false,
    });
  });
}

/** Makes the disk refuse to put a record in place, as if the server died just before. */
function failRecords(test, matching) {
  const { rename } = test.disk;
  test.disk.rename = (from, to) => {
    if (matching.test(Deno.readTextFileSync(`${test.data}/${from}`))) throw new Error("killed");
    rename(from, to);
  };
  return () => test.disk.rename = rename;
}

Deno.test("an upload expires a week after its last write, and its space is freed", async () => {
  await using test = await TestStore.open();
  const tus = clientOf(test);
  const url = await tus.create("a", 9);
  test.time += 6 * DAY;
  const { headers } = await tus.patch(url, 0, "abc");
  assert.equal(headers.get("upload-expires"), "Mon, 14 Jan 2030 00:00:00 GMT");
  test.time += 6 * DAY;
  assert.equal(await test.store.uploads.sweep(), START + 13 * DAY);
  assert.equal((await tus.head(url)).offset, 3);
  test.time += DAY;
  assert.equal((await tus.head(url)).status, 404);
  test.store.jobs.start();
  await until(() => test.files("uploads").length === 0, "the sweep");
});

Deno.test("an upload is its maker's alone, within their prefix and under the sub-path", async () => {
  await using test = await TestStore.open();
  const [ann, bob] = ["ann", "bob"].map((name) => clientOf(test, { name, prefix: "home" }));
  const [url, part] = [await ann.create("a", 2), await ann.part("xy")];
  assert.equal((await bob.head(url)).status, 404);
  assertRefused(await bob.patch(url, 0, "no"), 404, "not-found");
  assertRefused(await bob.send("DELETE", url), 404, "not-found");
  assertRefused(await bob.join("b", [part]), 404, "not-found");
  const outside = { "upload-length": 1, ...metadata({ filename: "a", dir: "homeless" }) };
  assertRefused(await ann.send("POST", "/tus/", outside), 403, "forbidden");
  await ann.patch(url, 0, "ok");
  assert.equal(await test.text("home/a"), "ok");
  assert.match(await clientOf(test, { base: "/sub" }).create("b", 1), /^\/sub\/tus\/\w{32}$/);
});

Deno.test("a full disk gives 507 before the reserve is touched, and the upload goes on", async () => {
  await using test = await TestStore.open();
  const tus = clientOf(test);
  const content = seededBytes(2, 300_000);
  const url = await tus.create("a", content.length);
  const { space } = test.disk;
  test.disk.space = () => ({ total: 2 ** 24, free: 2 ** 21 + 250_000 - stagedBytes(test.data) });
  const pieces = [0, 1, 2].map((n) => content.slice(n * 100_000, (n + 1) * 100_000));
  assertRefused(await tus.patch(url, 0, ReadableStream.from(pieces)), 507, "disk-full");
  const { offset } = await tus.head(url);
  assert.ok(offset > 0 && offset <= 250_000, `${offset}`);

  // Room for the bytes, but not for their chunks: the last byte does not count yet.
  test.disk.space = () => ({ total: 2 ** 24, free: 2 ** 21 + 350_000 - stagedBytes(test.data) });
  assertRefused(await tus.patch(url, offset, content.subarray(offset)), 507, "disk-full");
  assert.equal((await tus.head(url)).offset, 299_999);
  test.disk.space = space;
  assert.equal((await tus.patch(url, 299_999, content.subarray(299_999))).offset, 300_000);
  assert.deepEqual(new Uint8Array(await test.bytes("a")), content);
});

for (const finisher of ["HEAD", "the start"]) {
  Deno.test(`${finisher} commits an upload that has its last byte and no commit`, async () => {
    await using test = await TestStore.open();
    const tus = clientOf(test);
    const url = await tus.create("a", 3);
    test.store.ingest.commit = () => Promise.reject(new Error("killed"));
    assert.equal((await tus.patch(url, 0, "abc")).status, 500);
    await test.reopen();
    assert.deepEqual(test.paths(), []);
    if (finisher === "HEAD") assert.equal((await tus.head(url)).offset, 3);
    else test.store.jobs.start();
    await until(() => test.paths().length > 0, "the commit");
    assert.equal(await test.text("a"), "abc");
  });
}

Deno.test("a commit that is repeated after a crash or a lost answer adds no version", async () => {
  await using test = await TestStore.open();
  const tus = clientOf(test);
  const [url, parts] = [await tus.create("a", 3), [await tus.part("x"), await tus.part("y")]];
  const mend = failRecords(test, /"finished"/);
  assert.equal((await tus.patch(url, 0, "abc")).status, 500);
  assert.equal((await tus.join("b", parts)).status, 500);
  const committed = test.list().map(({ path, version }) => [path, version]);
  assert.equal(committed.length, 2);
  mend();
  for (let repeat = 0; repeat < 2; repeat++) {
    test.time += 1000;
    await test.reopen();
    assert.equal((await tus.head(url)).offset, 3);
    assert.equal((await tus.join("b", parts)).status, 201);
  }
  for (const path of ["a", "b"]) assert.equal(test.store.tree.versions(path).versions.length, 1);
  assert.equal(stagedBytes(test.data), 0);
});
