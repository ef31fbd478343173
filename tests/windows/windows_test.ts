/** Runs on Windows itself too. `wine.sh` runs it on Linux. */
import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join, toNamespacedPath } from "node:path";
import { Source } from "../../lib/client/fs/source.ts";
import { WindowsEvents } from "../../lib/client/backup/watch/windows_events.ts";
import { statusOf, untilAllIsCold, upload } from "../e2e/stored.ts";
import { jsonLines, runClient, runServer, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";

assert.equal(Deno.build.os, "windows");

const FILES = {
  "notes.txt": "first",
  "empty": "",
  "big.bin": seededBytes(1, 5_000_000),
  "Ünï cödé/テスト 🥫.txt": "unicode",
  "it's #1 & 100%.txt": "marks",
  [`${"a long name ".repeat(10)}1/`.repeat(3) + "deep.txt"]: "beyond 260 characters",
};

function contentsOf(folder) {
  const root = toNamespacedPath(folder);
  const files = readdirSync(root, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
  return new Map(files.map((path) => [path.slice(root.length), readFileSync(path, "base64")]));
}

Deno.test("on Windows, both programs do the main job", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { args: ["--cold-after", "1s"] });
  const larder = async (...args) => {
    const { code, stdout, stderr } = await runClient(scratch, server, args);
    assert.equal(code, 0, stderr);
    return stdout;
  };
  const stored = async (path) => {
    const response = await server.fetch(`/download/pc/docs/${path}`);
    const text = await response.text();
    return response.ok ? text : undefined;
  };
  const assertRestores = async (target) => {
    await larder("restore", "pc/docs", target);
    assert.deepEqual(contentsOf(scratch.path(target)), contentsOf(scratch.path("docs")));
  };

  await t.step("a first backup is restored whole, and a second pass sends nothing", async () => {
    for (const [name, content] of Object.entries(FILES)) scratch.write(`docs/${name}`, content);
    const sync = async () =>
      JSON.parse(await larder("sync", "docs", "--as", "pc\\docs", "--once", "--json"));
    assert.equal((await sync()).files, 6);
    assert.equal((await sync()).files, 0);
    await assertRestores("first");
    assert.equal(contentsOf(scratch.path("first")).size, 6);
    await larder("diff", "docs", "--as", "pc/docs");
  });

  await t.step(
    "a watching client follows writes, renames, deletions and a new folder",
    async () => {
      const args = ["sync", "docs", "--as", "pc/docs", "--settle", "200ms"];
      await using client = spawnClient(scratch, server, args);
      await client.waitFor(/Watching/);
      scratch.write("docs/notes.txt", "second");
      scratch.write("docs/new/inner.txt", "inner");
      await until(async () => await stored("notes.txt") === "second", "the change");
      await until(() => stored("new/inner.txt"), "the new file");
      Deno.renameSync(scratch.path("docs/new"), scratch.path("docs/renamed"));
      await until(() => stored("renamed/inner.txt"), "the new name");
      await until(async () => !await stored("new/inner.txt"), "the deletion");
      Deno.renameSync(scratch.path("docs"), scratch.path("replaced"));
      for (const [name, content] of Object.entries(FILES)) scratch.write(`docs/${name}`, content);
      await until(async () => await stored("notes.txt") === "first", "the folder in its place");
      await until(async () => !await stored("renamed/inner.txt"), "the end of that pass");
      assert.doesNotMatch(client.stderr, /scanning/);
    },
  );

  await t.step("names that Windows cannot hold are restored under others, and named", async () => {
    const names = ["a:b.txt", "aux", "dot.", "what?", "Twin", "twin"];
    for (const name of names) {
      scratch.write("content", name);
      await larder("put", "content", `linux/${name}`);
    }
    const { code, stderr } = await runClient(scratch, server, ["restore", "linux", "awkward"]);
    assert.equal(code, 3, stderr);
    assert.equal(stderr.match(/^Renamed/gm).length, 5);
    const restored = [...contentsOf(scratch.path("awkward")).values()].map((each) => atob(each));
    assert.deepEqual(restored.sort(), names.sort());
  });

  await t.step("put and get move one file, and get replaces another", async () => {
    await larder("put", "docs\\big.bin", "single/");
    scratch.write("got.bin", "in the way");
    await larder("get", "single/big.bin", "got.bin");
    assert.ok(readFileSync(scratch.path("got.bin")).equals(FILES["big.bin"]));
  });

  await t.step("the server cools, prunes and verifies, and is whole after a kill", async () => {
    for (const seed of [2, 3]) await upload(server, "noise", seededBytes(seed, 3_000_000));
    await untilAllIsCold(server);
    const before = (await statusOf(server)).storage.storedBytes;
    await larder("prune", "--keep", "all=0");
    assert.ok(before - (await statusOf(server)).storage.storedBytes > 2_900_000);
    assert.equal(jsonLines(await larder("versions", "noise", "--json")).length, 1);
    await server.restart();
    await larder("verify");
    await assertRestores("last");
  });
});

Deno.test("a name that ends in a dot or a space is backed up as it is", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const folder = toNamespacedPath(scratch.mkdir("docs"));
  for (const name of ["dot.", "space "]) Deno.writeTextFileSync(`${folder}\\${name}`, name);
  const args = ["sync", "docs", "--as", "docs", "--once"];
  assert.equal((await runClient(scratch, server, args)).code, 0);
  for (const name of ["dot.", "space "]) {
    const response = await server.fetch(`/download/docs/${encodeURIComponent(name)}`);
    assert.equal(await response.text(), name);
  }
});

Deno.test("more events than the system can queue ask for a scan, and watching goes on", async () => {
  using scratch = new Scratch();
  const changed = new Set();
  const listener = { changed: (path) => changed.add(path), failed: assert.fail };
  using events = new WindowsEvents(new Source(scratch.mkdir("docs")), listener);
  events.watch("");
  // Nothing is read meanwhile, and each event takes 400 bytes of the buffer's million.
  for (let i = 0; i < 4000; i++) scratch.write(`docs/${String(i).padEnd(200, "x")}`, "");
  await until(() => changed.has(""), "the call for a scan");
  // While the flood lasts, a write may be lost in another overflow.
  await until(() => scratch.write("docs/later", "") && changed.has("later"), "a later event");
});

Deno.test("a task gets the webhook's address from a file, not from its command line", async () => {
  using scratch = new Scratch();
  const { stdout } = await runServer(scratch, [
    "service",
    "--alert-url",
    "http://127.0.0.1:1/hush",
  ]);
  assert.match(stdout, /<Arguments>.*--variables-file=.*larder-server\.json"<\/Arguments>/);
  assert.doesNotMatch(stdout, /hush/);
  assert.ok(!existsSync(scratch.path("home/AppData/Local/Larder/larder-server.json")));
});
