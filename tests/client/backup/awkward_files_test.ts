import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { runPass } from "../../../lib/client/backup/pass.ts";
import { WHOLE_FOLDER } from "../../../lib/client/backup/planning.ts";
import { Changes } from "../../../lib/client/backup/watch/changes.ts";
import { Busy } from "../../../lib/client/fs/source.ts";
import { runClient, spawnClient, startServer } from "../../support/processes.ts";
import { Scratch, until } from "../../support/scratch.ts";
import { downloadText, listing } from "./backed_up.ts";
import { clientOf } from "./in_process.ts";

const ignore = Deno.build.os !== "linux";

Deno.test("awkward files", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { env: { LARDER_ADMIN_TOKEN: "t".repeat(40) } });
  const open = (name: string) => clientOf(scratch, server).open(name);
  const whole = { paths: WHOLE_FOLDER };

  await t.step("hard links share an id and one read, and change together", async () => {
    const a = scratch.write("links/a", "12345");
    scratch.write("links/d/alone", "");
    using folder = open("links");
    const links = async () => {
      const entries = await listing(server, "links");
      return ["a", "d/b", "d/alone"].map((path) => entries.get(path)?.link);
    };
    await runPass(folder, whole);

    Deno.linkSync(a, scratch.path("links/d/b"));
    assert.equal((await runPass(folder, { paths: ["d/b"] })).bytes, 5);
    const [id] = await links();
    assert.ok(id);
    assert.deepEqual(await links(), [id, id, undefined]);

    Deno.writeTextFileSync(a, "changed");
    await runPass(folder, { paths: ["a"] });
    assert.equal(await downloadText(server, "links/d/b"), "changed");
    assert.deepEqual(await links(), [id, id, undefined]);

    Deno.removeSync(a);
    await runPass(folder, { paths: ["a"] });
    assert.deepEqual(await links(), [undefined, undefined, undefined]);
  });

  await t.step("a busy file is tried after the others, and listed until it is mended", async () => {
    for (const name of ["brief", "lasting", "other"]) scratch.write(`busy/${name}`, name);
    using folder = open("busy");
    const refusals: Record<string, number> = { brief: 1, lasting: Infinity };
    const opened: string[] = [];
    const openFile = folder.source.open.bind(folder.source);
    folder.source.open = (path) => {
      if (refusals[path]-- > 0) throw new Busy("it is in use");
      opened.push(path);
      return openFile(path);
    };
    const listed = async () => (await folder.api.status()).folders.flatMap((each) => each.leftOut);
    const leftOut = [{ path: "busy/lasting", reason: "it is in use" }];
    await runPass(folder, whole);
    assert.deepEqual([...new Set(opened)], ["other", "brief"]);
    assert.deepEqual(await listed(), leftOut);

    using changes = new Changes(folder, 60_000);
    await runPass(folder, { ...whole, changes, mayWait: true });
    assert.deepEqual(await listed(), leftOut);

    refusals.lasting = 0;
    await runPass(folder, { paths: ["lasting"] });
    assert.deepEqual(await listed(), []);
  });

  await t.step({
    name: "names that are not UTF-8 are watched, backed up and compared",
    ignore,
    async fn() {
      const cwd = scratch.mkdir("raw");
      const shell = (script: string) =>
        execFileSync("sh", ["-c", String.raw`e=$(printf '\376'); f=$(printf '\377'); ${script}`], {
          cwd,
        });
      const text = async (path: string) =>
        await (await server.fetch(`/download/raw/${path}`)).text();
      shell("mkdir $e; printf one > $e/$f; printf two > $f; ln -s $e link; ln -s $f $e/$e");
      scratch.write("raw/\uFFFD", "replacement");
      scratch.write("raw/\u{10FEFF}", "escape");
      {
        await using _watching = spawnClient(scratch, server, [
          "sync",
          cwd,
          "--as",
          "raw",
          "--settle",
          "100ms",
        ]);
        await until(async () => await text("%FE/%FF") === "one", "the first pass");
        shell("printf three > $e/$f");
        await until(async () => await text("%FE/%FF") === "three", "the change");
      }
      assert.equal(await text("%FF"), "two");
      assert.equal(await text("%EF%BF%BD"), "replacement");
      assert.equal(await text("%F4%8F%BB%BF"), "escape");
      assert.equal((await listing(server, "raw")).get("link")?.target, "\u{10FEFE}");
      shell("printf TWO > $f");
      const { stdout } = await runClient(scratch, server, ["diff", cwd, "--as", "raw"]);
      assert.match(stdout, /^content: "\\xff"\n.*: 1 difference\.\n$/i);
    },
  });
});
