import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { hostname } from "node:os";
import { describeBackup, downloadText, listing } from "../client/backup/backed_up.ts";
import { jsonLines, runClient, type RunOptions, startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { assertSameTree } from "../support/trees.ts";

const MiB = 1024 * 1024;
const NOBODY = 65534;

Deno.test("sync --once", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { data: scratch.path("nest/data") });
  const run = (folder: string, flags: string[] = [], options?: RunOptions) =>
    runClient(scratch, server, ["sync", folder, "--once", "--as", folder, ...flags], options);
  const sync = async (folder: string, ...flags: string[]) => {
    const { code, stdout, stderr } = await run(folder, ["--json", ...flags]);
    assert.equal(code, 0, stderr);
    return jsonLines<Record<string, number>>(stdout).at(-1)!;
  };
  const names = async (remote: string) => [...(await listing(server, remote)).keys()].sort();
  const assertBackedUp = async (folder: string) =>
    assertSameTree(await describeBackup(server, folder), scratch.path(folder));
  const stateFiles = () =>
    Array.from(Deno.readDirSync(scratch.path("state")), ({ name }) => scratch.path("state", name));

  const big = seededBytes(1, 8 * MiB);
  scratch.write("rested/a", "first");
  const restedAt = Date.now() + 1100;

  await t.step("stores content, modes, times, symlinks and awkward names", async () => {
    for (const name of ["a#b", "a%b", "-rf", "テスト.txt", "line\nfeed", "x".repeat(255), "t"]) {
      scratch.write(`tree/${name}`, name);
    }
    scratch.write("tree/deep/er/big", big);
    scratch.mkdir("tree/hollow");
    Deno.chmodSync(scratch.write("tree/empty", ""), 0o4750);
    Deno.utimeSync(scratch.write("tree/old", "o"), new Date(-1000), new Date(-1000));
    Deno.utimeSync(scratch.write("tree/future", "f"), 4102444800, 4102444800);
    Deno.symlinkSync(".", scratch.path("tree/loop"));
    Deno.symlinkSync("nowhere", scratch.path("tree/dangling"));
    assert.equal((await sync("tree")).files, 11);
    await assertBackedUp("tree");
  });

  await t.step("sends no content for a rename or a change of kind", async () => {
    Deno.renameSync(scratch.path("tree/deep"), scratch.path("tree/moved"));
    Deno.removeSync(scratch.path("tree/t"));
    scratch.write("tree/t/t", "t");
    assert.equal((await sync("tree")).sentBytes, 0);
    await assertBackedUp("tree");
  });

  await t.step("sends only the chunks around an insertion", async () => {
    scratch.write("tree/moved/er/big", await new Blob(["8 bytes!", big]).bytes());
    Deno.removeSync(scratch.path("tree/t"), { recursive: true });
    scratch.write("tree/t", "a file again");
    const { sentBytes } = await sync("tree");
    assert.ok(sentBytes > 0 && sentBytes < 4 * MiB, `sent ${sentBytes}`);
    await assertBackedUp("tree");
  });

  await t.step("never deletes an upload, nor the directory that holds it", async () => {
    const body = new FormData();
    body.set("file", new File(["by hand"], "upload.txt"));
    await (await server.fetch("/upload?dir=tree/moved", { method: "POST", body })).text();
    Deno.removeSync(scratch.path("tree/moved"), { recursive: true });
    await sync("tree");
    assert.deepEqual(await names("tree/moved"), ["upload.txt"]);
  });

  await t.step("reads no unchanged file, but sees an overwrite with the same mtime", async () => {
    await until(() => Date.now() > restedAt, "the file's second to pass");
    await sync("rested", "--state", "state");
    assert.equal((await sync("rested", "--state", "state")).bytes, 0);
    const { mtime } = Deno.statSync(scratch.path("rested/a"));
    Deno.utimeSync(scratch.write("rested/a", "other"), mtime!, mtime!);
    await sync("rested", "--state", "state");
    assert.equal(await downloadText(server, "rested/a"), "other");
  });

  await t.step("records a deletion although its state was ruined", async () => {
    for (const file of stateFiles()) Deno.writeFileSync(file, seededBytes(2, 8192));
    Deno.renameSync(scratch.path("rested/a"), scratch.path("rested/b"));
    assert.equal((await sync("rested", "--state", "state")).sentBytes, 0);
    await assertBackedUp("rested");
  });

  await t.step("refuses a second folder, and lets it take over unless it is empty", async () => {
    const second = (...flags: string[]) =>
      runClient(scratch, server, ["sync", "second", "--once", "--as", "rested", ...flags]);
    scratch.mkdir("second");
    const empty = await second("--take-over");
    assert.equal(empty.code, 1);
    assert.match(empty.stderr, /is empty, but its backup.*\nRestore/);
    scratch.write("second/c", "c");
    const refused = await second();
    assert.equal(refused.code, 1);
    assert.match(refused.stderr, /--take-over/);
    assert.deepEqual(await names("rested"), ["b"]);
    assert.equal((await second("--take-over")).code, 0);
    assert.deepEqual(await names("rested"), ["c"]);
  });

  await t.step("refuses a folder that is missing or was emptied, unless allowed", async () => {
    assert.match((await run("disk")).stderr, /does not exist/);
    scratch.mkdir("disk");
    await sync("disk");
    scratch.write("disk/a", "a");
    await sync("disk");
    for (const [path, problem] of [["disk/a", /now empty/], ["disk", /now gone/]] as const) {
      Deno.removeSync(scratch.path(path));
      const { code, stderr } = await run("disk");
      assert.equal(code, 1);
      assert.match(stderr, problem);
    }
    assert.deepEqual(await names("disk"), ["a"]);
    await sync("disk", "--allow-empty");
    assert.deepEqual(await names("disk"), []);
  });

  await t.step("skips a FIFO and its own directories, and names the backup itself", async () => {
    scratch.write("nest/kept", "k");
    execFileSync("mkfifo", [scratch.path("nest/fifo")]);
    const args = ["sync", "nest", "--once", "--state", "nest/state"];
    const { code, stdout, stderr } = await runClient(scratch, server, args);
    assert.equal(code, 0);
    assert.match(stdout, /^Backed up ".*\/nest": 1 new or changed file.*\n$/);
    assert.match(stderr, /"data".*data directory.*\n.*"fifo".*FIFO.*\n.*"state".*state directory/);
    assert.deepEqual(await names(`${hostname()}/nest`), ["kept"]);
  });

  await t.step("follows ignore rules, and shows their effect in a dry run", async () => {
    for (const path of ["a.log", "b.tmp", "src/keep.log", "src/c"]) {
      scratch.write(`rules/${path}`, path);
    }
    scratch.write("rules/.larderignore", "\uFEFF*.log\r\n");
    scratch.write("rules/src/.larderignore", "!keep.log\n");
    await sync("rules");
    const before = [".larderignore", "b.tmp", "src", "src/.larderignore", "src/c", "src/keep.log"];
    assert.deepEqual(await names("rules"), before);
    scratch.write("rules/src/c", "changed");
    const { stdout } = await run("rules", ["--dry-run", "--exclude", "*.tmp"]);
    assert.match(stdout, /^delete rules\/b.tmp\nchange rules\/src\/c\nWould back up/);
    assert.deepEqual(await names("rules"), before);
  });

  await t.step("names what it cannot read, exits 3, and marks nothing deleted", async () => {
    const user = Deno.uid() === 0 ? { uid: NOBODY } : {};
    for (const path of ["closed/a", "secret", "open"]) scratch.write(`mixed/${path}`, path);
    assert.equal((await run("mixed", [], user)).code, 0);
    const chmod = (mode: number) =>
      ["closed", "secret"].forEach((name) => Deno.chmodSync(scratch.path("mixed", name), mode));
    const leftOut = async () => {
      const { folders } = await (await server.fetch("/api/v1/status")).json();
      return folders.find(({ path }: { path: string }) => path === "mixed").leftOut;
    };
    chmod(0);
    scratch.write("mixed/open", "still read");
    const { code, stderr } = await run("mixed", [], user);
    assert.equal(code, 3);
    assert.match(stderr, /"closed": permission denied.*\n.*"secret": permission denied/);
    assert.deepEqual(await names("mixed"), ["closed", "closed/a", "open", "secret"]);
    assert.equal(await downloadText(server, "mixed/open"), "still read");
    assert.equal((await leftOut()).length, 2);
    chmod(0o755);
    assert.equal((await run("mixed", [], user)).code, 0);
    assert.deepEqual(await leftOut(), []);
  });

  await t.step("sends everything again to a server that has lost its data", async () => {
    await server.stop();
    Deno.removeSync(server.data, { recursive: true });
    await server.restart();
    await sync("tree");
    await assertBackedUp("tree");
  });
});
