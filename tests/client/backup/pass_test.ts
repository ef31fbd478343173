import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { runPass } from "../../../lib/client/backup/pass.ts";
import { WHOLE_FOLDER } from "../../../lib/client/backup/planning.ts";
import { FolderState } from "../../../lib/client/backup/state.ts";
import { Source, Unreadable } from "../../../lib/client/fs/source.ts";
import { Api } from "../../../lib/client/remote/api.ts";
import { Database } from "../../../lib/system/sqlite.ts";
import { startServer } from "../../support/processes.ts";
import { Scratch, until } from "../../support/scratch.ts";
import { downloadText, listing } from "./backed_up.ts";
import { clientOf } from "./in_process.ts";

Deno.test("a pass that is disturbed", async (t) => {
  using scratch = new Scratch();
  scratch.write("damaged/a", "rested");
  const restedAt = Date.now() + 1100;
  await using server = await startServer(scratch, { env: { LARDER_ADMIN_TOKEN: "t".repeat(40) } });
  const open = (name: string) => clientOf(scratch, server).open(name);
  const whole = { paths: WHOLE_FOLDER };

  /** Backs up a file that grows by one `+` during each of its first reads, or is written anew. */
  const backUpGrowing = async (name: string, disturbedReads: number, append = true) => {
    let count = 0;
    const path = scratch.write(`${name}/log`, "start");
    using folder = open(name);
    const openFile = folder.source.open.bind(folder.source);
    folder.source.open = (relative) => {
      const file = openFile(relative)!;
      const read = file.read.bind(file);
      file.read = (into, position) => {
        if (disturbedReads-- > 0) {
          Deno.writeTextFileSync(path, append ? "+" : `${++count}`.repeat(count + 5), { append });
        }
        return read(into, position);
      };
      return file;
    };
    const { leftOut } = await runPass(folder, whole);
    const unstable = (await listing(server, name)).get("log")!.unstable ?? false;
    return { leftOut, unstable, text: await downloadText(server, `${name}/log`) };
  };

  await t.step("reads a file again that changed meanwhile", async () => {
    assert.deepEqual(await backUpGrowing("once", 1), {
      leftOut: 0,
      unstable: false,
      text: "start+",
    });
  });

  await t.step("stores, flags and names a file that never rests", async () => {
    const { leftOut, unstable, text } = await backUpGrowing("always", Infinity, false);
    assert.deepEqual([leftOut, unstable], [1, true]);
    assert.match(text, /^\d+$/);
  });

  await t.step("takes a file that only grows as whole, though it never rests", async () => {
    const { leftOut, unstable, text } = await backUpGrowing("log", Infinity);
    assert.deepEqual([leftOut, unstable], [0, false]);
    assert.match(text, /^start\++$/);
  });

  await t.step("reads nothing through a symlink that took a directory's place", async () => {
    for (const path of ["x", "deep/x"]) {
      scratch.write(`swapped/sub/${path}`, "inside");
      scratch.write(`outside/${path}`, "outside");
    }
    scratch.write("swapped/a", "first");
    using folder = open("swapped");
    folder.source.open = (relative) => {
      folder.source.open = Source.prototype.open;
      Deno.removeSync(scratch.path("swapped/sub"), { recursive: true });
      Deno.symlinkSync("../outside", scratch.path("swapped/sub"));
      return folder.source.open(relative);
    };
    const { files, bytes } = await runPass(folder, whole);
    assert.deepEqual({ files, bytes }, { files: 1, bytes: "first".length });
    await runPass(folder, whole);
    assert.equal((await listing(server, "swapped")).get("sub")!.kind, "symlink");
  });

  await t.step("sends a file again whose chunks the server misses at the commit", async () => {
    scratch.write("missing/a", "dropped on the way");
    using folder = open("missing");
    folder.api.sendBatch = () => {
      folder.api.sendBatch = Api.prototype.sendBatch;
      return Promise.resolve();
    };
    await runPass(folder, whole);
    assert.equal(await downloadText(server, "missing/a"), "dropped on the way");
  });

  await t.step("notices an upload over one of its files during the pass", async () => {
    scratch.write("raced/a", "local");
    using folder = open("raced");
    await runPass(folder, whole);
    scratch.write("raced/b", "new");
    folder.api.commit = async (commit) => {
      folder.api.commit = Api.prototype.commit;
      const body = new FormData();
      body.set("file", new File(["uploaded"], "a"));
      await (await server.fetch("/upload?dir=raced", { method: "POST", body })).text();
      return await folder.api.commit(commit);
    };
    await runPass(folder, { paths: ["b"] });
    assert.equal(await downloadText(server, "raced/a"), "local");
  });

  await t.step("names the state directory when its disk is full, and goes on later", async () => {
    scratch.write("full/a", "kept");
    using folder = open("full");
    using tiny = new Database("");
    tiny.exec("PRAGMA max_page_count = 1");
    folder.state.record = () => tiny.exec("CREATE TABLE no_room (a)");
    await assert.rejects(runPass(folder, whole), { code: "local-file", message: /state.*is full/ });
    folder.state.record = FolderState.prototype.record;
    await runPass(folder, whole);
    assert.equal(await downloadText(server, "full/a"), "kept");
  });

  await t.step("sends the attributes again that an older server has dropped", async () => {
    scratch.write("upgraded/a", "a");
    using folder = open("upgraded");
    const { beginPass, commit } = Api.prototype;
    folder.api.beginPass = async (pass) => ({
      ...await beginPass.call(folder.api, pass),
      attributes: undefined,
    });
    folder.api.commit = ({ folder: claim, changes }) =>
      commit.call(folder.api, {
        folder: claim,
        changes: changes.map((each) => ({ ...each, nanos: undefined })),
      });
    await until(
      async () => (await runPass(folder, whole)).bytes === 0,
      "the file's stamp to be trusted",
    );
    Object.assign(folder.api, { beginPass, commit });
    await runPass(folder, { paths: [] });
    assert.notEqual((await listing(server, "upgraded")).get("a").nanos, undefined);
  });

  await t.step("refills a server that lost its data just before the end", async () => {
    scratch.write("wiped/a", "sent twice");
    using folder = open("wiped");
    folder.api.endPass = async (pass) => {
      folder.api.endPass = Api.prototype.endPass;
      await server.stop();
      Deno.removeSync(server.data, { recursive: true });
      await server.restart();
      return await folder.api.endPass(pass);
    };
    await runPass(folder, whole);
    assert.equal(await downloadText(server, "wiped/a"), "sent twice");
  });

  await t.step("reads an unchanged file that the server calls damaged", async () => {
    await until(() => Date.now() > restedAt, "the file's second to pass");
    using folder = open("damaged");
    await runPass(folder, whole);
    assert.equal((await runPass(folder, whole)).bytes, 0);
    const begin = folder.api.beginPass.bind(folder.api);
    folder.api.beginPass = async (pass) => ({
      ...await begin(pass),
      damaged: ["damaged/a" as never],
    });
    assert.equal((await runPass(folder, { paths: [] })).bytes, "rested".length);
  });
});

Deno.test("a FIFO in the place of a scanned file is refused without waiting for a writer", () => {
  using scratch = new Scratch();
  execFileSync("mkfifo", [scratch.path("fifo")]);
  assert.throws(() => new Source(scratch.path()).open("fifo"), Unreadable);
});

Deno.test("a writer that waits at such a FIFO is not woken", {
  ignore: Deno.build.os !== "linux",
}, async () => {
  using scratch = new Scratch();
  execFileSync("mkfifo", [scratch.path("fifo")]);
  const args = ["-c", ": > ready; exec 3> fifo"];
  await using writer = new Deno.Command("sh", { args, cwd: scratch.path() }).spawn();
  const isAsleep = () => Deno.readTextFileSync(`/proc/${writer.pid}/stat`).includes(") S ");
  await until(() => existsSync(scratch.path("ready")) && isAsleep(), "the writer to wait");
  assert.throws(() => new Source(scratch.path()).open("fifo"), Unreadable);
  assert.ok(isAsleep());
});

Deno.test("a folder is still read after a symlink has come into the way to it", () => {
  using scratch = new Scratch();
  scratch.write("home/folder/sub/a", "kept");
  const source = new Source(scratch.path("home/folder"));
  Deno.renameSync(scratch.path("home"), scratch.path("moved"));
  Deno.symlinkSync("moved", scratch.path("home"));
  assert.equal(new TextDecoder().decode(source.head("sub/a", 100)), "kept");
});
