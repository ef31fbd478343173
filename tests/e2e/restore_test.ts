import assert from "node:assert/strict";
import { existsSync, lutimesSync } from "node:fs";
import { ScriptedBackup } from "../client/restore/scripted_backup.ts";
import { jsonLines, runClient, startServer } from "../support/processes.ts";
import { Scratch, seededBytes } from "../support/scratch.ts";
import { assertSameTree, describeTree } from "../support/trees.ts";

const NAMES = [
  "a#b",
  "a%b",
  "a+b&c?",
  "-rf",
  "テスト.txt",
  "line\nfeed",
  "back\\slash",
  "\x1b[31m",
];

function makeFolder(scratch: Scratch): void {
  for (const name of [...NAMES, "n".repeat(255), "\u{10FEFF}"]) scratch.write(`in/${name}`, name);
  scratch.write("in/plan.txt", "first plan");
  scratch.write("in/empty", "");
  scratch.write("in/big", seededBytes(1, 22 * 1024 * 1024));
  scratch.mkdir("in/hollow/inside");
  Deno.chmodSync(scratch.write("in/locked/tool", "#!/bin/sh\n"), 0o4751);
  Deno.chmodSync(scratch.path("in/locked"), 0o555);
  Deno.chmodSync(scratch.mkdir("in/shared"), 0o1777);
  Deno.utimeSync(scratch.write("in/old", "old"), new Date(-1), new Date(-1));
  Deno.utimeSync(scratch.write("in/future", "new"), new Date(2100, 0), new Date(2100, 0));
  Deno.symlinkSync(".", scratch.path("in/here"));
  Deno.symlinkSync("no/such/file", scratch.path("in/dangling"));
  lutimesSync(scratch.path("in/dangling"), new Date(-5000), new Date(-5000));
}

Deno.test("a backed-up folder can be listed and restored", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const run = async (code: number, ...args: string[]) => {
    const finished = await runClient(scratch, server, args);
    assert.equal(finished.code, code, finished.stderr);
    return finished;
  };
  const read = (path: string) => Deno.readTextFileSync(scratch.path(path));
  makeFolder(scratch);
  const first = describeTree(scratch.path("in"));
  await run(0, "sync", "in", "--as", "pc/docs", "--once");
  const [{ folders: [{ restorePoint }] }] = jsonLines<{ folders: { restorePoint: string }[] }>(
    (await run(0, "status", "--json")).stdout,
  );
  scratch.write("in/plan.txt", "second plan");
  Deno.removeSync(scratch.path("in/old"));
  await run(0, "sync", "in", "--as", "pc/docs", "--once");

  await t.step("it comes back as it is, with one summary line", async () => {
    const { stdout } = await run(0, "restore", "pc/docs", "now");
    assert.match(stdout, /^Restored 17 files \(22\.0 MiB\) to ".*now" in .*\.\n$/);
    assertSameTree(scratch.path("now"), scratch.path("in"));
  });

  await t.step("--at brings back what was overwritten and deleted", async () => {
    await run(0, "restore", "/pc/docs/", "then", "--at", restorePoint);
    assertSameTree(scratch.path("then"), first);
  });

  await t.step("a different file is kept and named, until --overwrite", async () => {
    const { stdout, stderr } = await run(3, "restore", "pc/docs", "then", "--json");
    assert.match(stderr, /"pc\/docs\/plan.txt": a different file[^]*--overwrite/);
    assert.partialDeepStrictEqual(JSON.parse(stdout), { files: 0, unchanged: 16, kept: 1 });
    assert.equal(read("then/plan.txt"), "first plan");
    await run(0, "restore", "pc/docs", "then", "--overwrite");
    assert.deepEqual([read("then/plan.txt"), read("then/old")], ["second plan", "old"]);
  });

  await t.step("one file goes to a new name, or into a directory", async () => {
    scratch.mkdir("existing");
    const targets = ["copy.txt", "existing", "made/"];
    await Promise.all(targets.map((target) => run(0, "restore", "pc/docs/plan.txt", target)));
    for (const path of ["copy.txt", "existing/plan.txt", "made/plan.txt"]) {
      assert.equal(read(path), "second plan");
    }
  });

  await t.step("a name with escaped bytes can be typed as ls prints it", async () => {
    const { stdout } = await run(0, "ls", "pc/docs");
    await run(0, "restore", stdout.match(/pc\/docs\/\\xf4.*/)![0], "raw.txt");
    assert.equal(read("raw.txt"), "\u{10FEFF}");
  });

  await t.step("a wrong REMOTE or TARGET gets one message and makes nothing", async () => {
    assert.match(
      (await run(1, "restore", "pc/dogs", "none")).stderr,
      /^error: .*pc\/dogs.*\n.+\n$/,
    );
    assert.ok(!existsSync(scratch.path("none")));
    assert.match((await run(1, "restore", "pc/docs", "copy.txt")).stderr, /is not a directory/);
  });

  await t.step("ls gives one line an entry, escaped as text and exact as JSON", async () => {
    const [text, json, file] = await Promise.all([
      run(0, "ls", "pc/docs"),
      run(0, "ls", "--recursive", "--deleted", "--json"),
      run(0, "ls", "pc/docs/old", "--at", restorePoint),
    ]);
    const lines = text.stdout.trimEnd().split("\n");
    assert.equal(lines.length, [...Deno.readDirSync(scratch.path("in"))].length);
    for (const end of ["line\\nfeed", "\\x1b[31m", "hollow/", "here -> ."]) {
      assert.ok(lines.some((line) => line.endsWith(`  pc/docs/${end}`)), end);
    }
    const byPath = new Map(jsonLines(json.stdout).map((entry) => [entry.path, entry]));
    for (const name of [...NAMES, "locked/tool"]) assert.ok(byPath.has(`pc/docs/${name}`), name);
    assert.equal(byPath.get("pc/docs/old")?.kind, "deleted");
    assert.partialDeepStrictEqual(byPath.get("pc/docs/plan.txt"), {
      kind: "file",
      size: 11,
      tier: "hot",
      mtime: Deno.statSync(scratch.path("in/plan.txt")).mtime!.toISOString(),
    });
    assert.match(
      file.stdout,
      /^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d{3})? +3 B +hot +pc\/docs\/old\n$/,
    );
    const again = await runClient(scratch, server, [
      "ls",
      "pc/docs/old",
      "--at",
      file.stdout.split("  ")[0],
    ]);
    assert.equal(again.stdout, file.stdout);
  });

  await t.step("the time that versions prints restores that version", async () => {
    const lines = (await run(0, "versions", "pc/docs/plan.txt")).stdout.trimEnd().split("\n");
    assert.deepEqual(lines.map((line) => line.match(/\d+ B/)![0]), ["11 B", "10 B"]);
    await run(0, "restore", "pc/docs/plan.txt", "older.txt", "--at", lines[1].split("  ")[0]);
    assert.equal(read("older.txt"), "first plan");
  });

  await t.step("status says what is safe and what was left out", async () => {
    const claim = { path: "nas", owner: "0".repeat(64) };
    const leftOut = [{ path: "nas/a\nb", reason: "permission denied" }];
    const calls = {
      begin: { ...claim, host: "nas", source: "/srv" },
      end: { ...claim, leftOut, leftOutCount: 3 },
    };
    for (const [name, body] of Object.entries(calls)) {
      const response = await server.fetch(`/api/v1/passes/${name}`, {
        method: "POST",
        headers: { "content-type": "application/json" },
        body: JSON.stringify(body),
      });
      assert.ok(response.ok, await response.text());
    }
    const { stdout } = await run(0, "status");
    assert.match(stdout, /pc\/docs, from .*in on .*\n {2}15 files \(22\.0 MiB\) safe since \d{4}-/);
    assert.match(stdout, /3 paths left out:\n +"nas\/a\\nb": permission denied\n +and 2 others/);
  });
});

Deno.test("an ordinary user can restore into read-only directories a second time", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  for (const path of ["in/top", "in/locked/f"]) scratch.write(path, path);
  for (const path of ["in/locked", "in"]) Deno.chmodSync(scratch.path(path), 0o555);
  await runClient(scratch, server, ["sync", "in", "--as", "pc", "--once"]);
  const uid = Deno.uid() === 0 ? 4321 : undefined;
  Deno.chmodSync(scratch.mkdir("open"), 0o777);
  for (let run = 0; run < 2; run++) {
    const { code, stderr } = await runClient(scratch, server, ["restore", "pc", "open/out"], {
      uid,
    });
    assert.equal(code, 0, stderr);
    assertSameTree(scratch.path("open/out"), scratch.path("in"));
    assert.equal(describeTree(scratch.path("open")).out.mode, 0o555);
    for (const [directory, name] of [["open/out", "top"], ["open/out/locked", "f"]]) {
      Deno.chmodSync(scratch.path(directory), 0o755);
      Deno.removeSync(scratch.path(directory, name));
      Deno.chmodSync(scratch.path(directory), 0o555);
    }
  }
});

Deno.test("whatever a server lists, nothing outside the target changes", async () => {
  using scratch = new Scratch();
  const secret = scratch.write("box/outside/secret", "");
  const backup = new ScriptedBackup();
  backup.file("r/late/early", "");
  backup.symlink("r/late", "../outside");
  backup.symlink("r/link", scratch.path("box/outside"));
  for (const path of ["link/secret", "link/new", "../new", "..\\new", secret]) {
    backup.file(`r/${path}`, "", { mode: 0o777 });
  }
  backup.file(secret, "", { mode: 0o777 });
  backup.directory("r/link", { mode: 0o777 });
  backup.symlink("r/link/inner", "x");
  const linked = backup.file("r/z", "", { link: "1", mode: 0o777 });
  backup.listed.unshift({ ...linked, path: "r/a" as never, kind: "symlink", target: secret });
  backup.symlink("r/z", secret);
  backup.file("r/zz", "", { link: "1", mode: 0o777 });
  const page = { at: backup.self.mtime, self: backup.self, entries: backup.listed };
  await using mock = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    () => Response.json(page),
  );
  const address = { url: `http://127.0.0.1:${mock.addr.port}`, token: "any" };
  const before = describeTree(scratch.path("box"));
  for (const flags of [[], ["--overwrite"]]) {
    const { code, stderr } = await runClient(scratch, address, [
      "restore",
      "r",
      "box/out",
      ...flags,
    ]);
    assert.equal(code, 3, stderr);
    const after = Object.entries(describeTree(scratch.path("box")));
    assert.deepEqual(Object.fromEntries(after.filter(([path]) => !/^out\b/.test(path))), before);
    assert.deepEqual(
      [secret, scratch.path("box/out/zz")].map((path) => Deno.lstatSync(path).nlink),
      [1, 2],
    );
    assert.ok(existsSync(scratch.path("box/out/..\\new")));
  }
});
