import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { hostname } from "node:os";
import { jsonLines, runClient, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, seededBytes } from "../support/scratch.ts";
import { flipByte } from "../support/store.ts";
import { filesOn, MiB } from "./stored.ts";

Deno.test("diff", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const at = (name: string) => scratch.path("f", name);
  for (const name of ["gone/inner", "kind", "mode", "time", "longer", "same", "a.log", "a.tmp"]) {
    scratch.write(`f/${name}`, name);
  }
  scratch.write("f/empty", "");
  scratch.write("f/.larderignore", "*.log\n");
  scratch.write("f/other-data/larder-store.json", '{"id":"of another server"}');
  Deno.utimeSync(scratch.write("f/rotten", seededBytes(1, 3 * MiB)), 1000, 1000);
  Deno.symlinkSync("same", at("link"));
  const flags = ["f", "--exclude", "*.tmp"];
  const diff = (...args: string[]) => runClient(scratch, server, ["diff", ...flags, ...args]);

  await t.step("fails where there is no backup or no folder", async () => {
    const noBackup = await diff();
    const noFolder = await runClient(scratch, server, ["diff", "missing"]);
    assert.deepEqual([noBackup.code, noFolder.code], [1, 1]);
    assert.match(noBackup.stderr, /There is no backup at .*--as/s);
    assert.match(noFolder.stderr, /does not exist/);
  });

  await t.step("passes beside a running sync, with its default name and exclusions", async () => {
    await using watching = spawnClient(scratch, server, ["sync", ...flags, "--settle", "0s"]);
    await watching.waitFor(/Watching/);
    const { code, stdout } = await diff();
    assert.equal(code, 0, stdout);
    assert.match(stdout, /^Compared 10 files .*: the backup matches\.\n$/);
  });

  await t.step("names each difference, and changes nothing", async () => {
    flipByte(at("rotten"), 2 * MiB);
    Deno.utimeSync(at("rotten"), 1000, 1000);
    Deno.removeSync(at("gone"), { recursive: true });
    Deno.removeSync(at("kind"));
    Deno.mkdirSync(at("kind"));
    Deno.removeSync(at("link"));
    Deno.symlinkSync("elsewhere", at("link"));
    Deno.chmodSync(at("mode"), 0o751);
    Deno.utimeSync(at("time"), 5, 5);
    scratch.write("f/longer", "longer than it was");
    scratch.write("f/new\nline", "");
    const body = new FormData();
    body.append("file", new Blob(["u"]), "uploaded");
    await (await server.fetch(`/upload?dir=${hostname()}/f`, { method: "POST", body })).text();
    const before = await filesOn(server);

    const [json, text] = await Promise.all([diff("--json", "--state", "unused"), diff()]);
    assert.deepEqual([json.code, text.code], [1, 1]);
    const lines = jsonLines(json.stdout);
    const { differences, matches } = lines.pop()!;
    assert.deepEqual([differences, matches], [10, false]);
    assert.deepEqual(
      lines.map(({ path, difference }) => [path, difference]).sort(),
      [
        ["gone", "only-in-backup"],
        ["gone/inner", "only-in-backup"],
        ["kind", "kind"],
        ["link", "target"],
        ["longer", "content"],
        ["mode", "mode"],
        ["new\nline", "only-here"],
        ["rotten", "content"],
        ["time", "time"],
        ["uploaded", "only-in-backup"],
      ].map(([name, difference]) => [`${hostname()}/f/${name}`, difference]),
    );
    assert.match(text.stdout, /^only here: "new\\nline"$/m);
    assert.match(text.stdout, /^mode: "mode" \(751 here, \d+ in the backup\)$/m);
    assert.deepEqual(await filesOn(server), before);
    assert.ok(!existsSync(scratch.path("unused")));
  });

  await t.step("does not count what it cannot read as matching, or as gone", async () => {
    const closed = [scratch.write("g/file", "1"), scratch.mkdir("g/folder")];
    scratch.write("g/folder/inner", "2");
    await runClient(scratch, server, ["sync", "g", "--as", "g", "--once"]);
    for (const path of closed) Deno.chmodSync(path, 0);
    // Root can read anything.
    const uid = Deno.uid() === 0 ? 65534 : undefined;
    const { code, stdout } = await runClient(scratch, server, ["diff", "g", "--as", "g"], { uid });
    assert.equal(code, 1);
    assert.match(stdout, /^unreadable here: "file" \(permission denied\)$/m);
    assert.match(stdout, /^unreadable here: "folder" \(permission denied\)$/m);
    assert.doesNotMatch(stdout, /inner/);
  });
});
