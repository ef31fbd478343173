import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { DatabaseSync } from "node:sqlite";
import { writeCatalogSum } from "../../lib/store/catalog/file_sum.ts";
import { realDisk } from "../../lib/system/disk.ts";
import { runClient, runServer, startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { flipByte, ruin } from "../support/store.ts";

/** Fills the first page of a table with noise. A start does not read `entries`. */
function ruinTable(catalog, table) {
  const db = new DatabaseSync(catalog);
  const { rootpage } = db.prepare("SELECT rootpage FROM sqlite_schema WHERE name = ?").get(table);
  const { page_size } = db.prepare("PRAGMA page_size").get();
  db.close();
  const bytes = Deno.readFileSync(catalog);
  Deno.writeFileSync(catalog, bytes.fill(0xEE, (rootpage - 1) * page_size, rootpage * page_size));
}

Deno.test("rebuild refuses a folder that is no data directory, and creates nothing", async () => {
  using scratch = new Scratch();
  const { code, stderr } = await runServer(scratch, ["rebuild", "--data", scratch.path("typo")]);
  assert.equal(code, 1);
  assert.match(stderr, /not a Larder data directory/);
  assert.ok(!existsSync(scratch.path("typo")));
});

Deno.test("a catalog is rebuilt, by command or by a start", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  scratch.write("docs/note", "a note worth keeping");
  const synced = await runClient(scratch, server, [
    "sync",
    scratch.path("docs"),
    "--once",
    "--as",
    "docs",
  ]);
  assert.equal(synced.code, 0, synced.stderr);
  const rebuild = () => runServer(scratch, ["rebuild", "--data", server.data]);
  const get = async (path) => {
    const response = await server.fetch(path);
    return { status: response.status, text: await response.text() };
  };
  const listing = await get("/list/docs");
  assert.match(listing.text, /note/);

  await t.step("not while the server runs", async () => {
    assert.match((await rebuild()).stderr, /in use/);
  });

  const alerts = async () =>
    JSON.parse((await get("/api/v1/status")).text).alerts.map(({ type }) => type);

  for (const signal of ["SIGTERM", "SIGKILL"]) {
    await t.step(`a start after ${signal} finds corruption, mends it and alerts`, async () => {
      await server.stop(signal);
      ruinTable(`${server.data}/catalog.db`, "sqlite_autoindex_entries_1");
      await server.restart();
      assert.equal((await get("/download/docs/note")).text, "a note worth keeping");
      assert.deepEqual(await alerts(), ["catalog"]);
      assert.equal((await runClient(scratch, server, ["verify"])).code, 0);
      assert.deepEqual(await alerts(), []);
    });
  }

  await t.step(
    "a running server that meets corruption mends it while the client waits",
    async () => {
      await server.stop();
      ruinTable(`${server.data}/catalog.db`, "sqlite_autoindex_entries_1");
      // As if it had happened since the start.
      await writeCatalogSum(realDisk(server.data));
      await server.restart();
      const restored = await runClient(scratch, server, ["restore", "docs", "out"]);
      assert.equal(restored.code, 0, restored.stderr);
      assert.equal(Deno.readTextFileSync(scratch.path("out/note")), "a note worth keeping");
      await server.waitFor(/catalog is corrupt[^]*Rebuilding/);
    },
  );

  const flipName = () => {
    const catalog = `${server.data}/catalog.db`;
    const bytes = readFileSync(catalog);
    for (let at = -1; (at = bytes.indexOf("note", at + 1)) >= 0;) flipByte(catalog, at + 3);
  };

  await t.step("a name that rots under a running server is not restored", async () => {
    await server.restart();
    flipName();
    const restored = await runClient(scratch, server, ["restore", "docs", "again"]);
    assert.equal(restored.code, 0, restored.stderr);
    assert.deepEqual(readdirSync(scratch.path("again")), ["note"]);
    assert.match(
      (await runClient(scratch, server, ["verify"])).stdout,
      /Rebuilt the damaged catalog/,
    );
  });

  await t.step("nor does a clean stop vouch for it", async () => {
    await server.restart();
    flipName();
    await server.restart();
    assert.deepEqual(await alerts(), ["catalog"]);
  });

  await t.step("the command says what it found, and fails if a file is damaged", async () => {
    await server.stop();
    Deno.writeTextFileSync(`${server.data}/catalog.db`, "no database ".repeat(50));
    const whole = await rebuild();
    assert.equal(whole.code, 0, whole.stderr);
    assert.match(whole.stdout, /2 versions, 1 file, 1 restore point, 0 damaged versions/);
    const [pack] = Deno.readDirSync(`${server.data}/hot`);
    ruin(`${server.data}/hot/${pack.name}`, -3);
    const hurt = await rebuild();
    assert.equal(hurt.code, 1);
    assert.match(hurt.stdout, /Damaged: "docs\/note"/);
  });
});
