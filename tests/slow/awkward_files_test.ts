/** The awkward files and folders that the tests of sync, watch and restore do not meet. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { execFileSync } from "node:child_process";
import { downloadText, listing } from "../client/backup/backed_up.ts";
import { runClient, type RunOptions, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { assertSameTree, describeTree, hardLinksIn } from "../support/trees.ts";

const MiB = 1024 * 1024;
const IS_ROOT = Deno.uid() === 0;
const NOBODY = 65534;
const ORDINARY_USER = IS_ROOT ? { uid: NOBODY } : {};
const CACHE_TAG = "Signature: 8a477f597d28d172789f06886806bc55";

/** One text, in each way that an editor may save it. */
function savedForms(text: string): Buffer[] {
  const windows = text.replaceAll("\n", "\r\n");
  const utf16 = (content: string) => Buffer.from(content, "utf16le");
  return [
    ...[text, text.trimEnd(), windows, `\uFEFF${windows}`, text.replaceAll("\n", "\r")]
      .map((content) => Buffer.from(content)),
    ...[utf16(`\uFEFF${windows}`), utf16(`\uFEFF${text}`).swap16(), utf16(windows)],
  ];
}

Deno.test("awkward files and folders", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { data: scratch.path("nest/data") });
  const run = async (code: number, args: string[], options?: RunOptions) => {
    const finished = await runClient(scratch, server, args, options);
    assert.equal(finished.code, code, finished.stderr);
    return finished;
  };
  const syncOf = (folder: string) => ["sync", folder, "--as", folder, "--once"];
  const names = async (remote: string) => [...(await listing(server, remote)).keys()].sort();

  await t.step("a folder that is empty from the start can be restored", async () => {
    scratch.mkdir("empty");
    await run(0, syncOf("empty"));
    await run(0, ["restore", "empty", "empty-out"]);
    assert.deepEqual(describeTree(scratch.path("empty-out")), {});
  });

  await t.step("a folder whose own path is not UTF-8 is refused with that cause", async () => {
    const script = "raw=$(printf '\\376'); mkdir $raw; ln -s $raw to-raw";
    execFileSync("sh", ["-c", script], { cwd: scratch.mkdir("raw") });
    assert.match((await run(1, syncOf("raw/to-raw"))).stderr, /is not UTF-8\.\nRename/);
  });

  await t.step("a socket and a device are skipped with a note, and the status is 0", async () => {
    scratch.write("special/kept", "k");
    using _ = Deno.listen({ transport: "unix", path: scratch.path("special/socket") });
    // Only root can make a device. This one would give zeros for ever.
    if (IS_ROOT) execFileSync("mknod", [scratch.path("special/device"), "c", "1", "5"]);
    const { stderr } = await run(0, syncOf("special"));
    assert.match(stderr, /Skipped "socket"/);
    assert.equal(/Skipped "device"/.test(stderr), IS_ROOT);
    assert.deepEqual(await names("special"), ["kept"]);
  });

  await t.step("holes come back as holes, and hard links as links", async () => {
    Deno.truncateSync(scratch.write("thin/hole", ""), 1024 * MiB);
    const island = scratch.write("thin/island", "");
    Deno.truncateSync(island, 20 * MiB + 1);
    Deno.writeFileSync(island, seededBytes(1, 5000), { append: true });
    Deno.truncateSync(island, 40 * MiB + 7);
    scratch.write("thin/twin", "same");
    scratch.mkdir("thin/far");
    Deno.linkSync(scratch.write("thin/one", "same"), scratch.path("thin/far/two"));
    Deno.linkSync(scratch.write("thin/empty", ""), scratch.path("thin/empty too"));
    Deno.linkSync(scratch.write("thin/alone", "a"), scratch.path("outside"));
    await run(0, syncOf("thin"));
    await run(0, ["restore", "thin", "thin-out"]);

    const { size, blocks } = Deno.statSync(scratch.path("thin-out/hole"));
    assert.deepEqual([size, blocks], [1024 * MiB, 0]);
    assert.ok(Deno.statSync(scratch.path("thin-out/island")).blocks! * 512 < 9 * MiB);
    // A file without blocks holds only zeros, so there is no need to read it.
    for (const folder of ["thin", "thin-out"]) Deno.removeSync(scratch.path(folder, "hole"));
    assertSameTree(scratch.path("thin-out"), scratch.path("thin"));
    assert.deepEqual(hardLinksIn(scratch.path("thin-out")), [
      ["empty", "empty too"],
      ["far/two", "one"],
    ]);
  });

  await t.step("a directory that can be listed but not entered loses nothing", async () => {
    scratch.write("barred/half/a", "a");
    await run(0, syncOf("barred"), ORDINARY_USER);
    Deno.chmodSync(scratch.path("barred/half"), 0o444);
    const { stderr } = await run(3, syncOf("barred"), ORDINARY_USER);
    assert.match(stderr, /Left out "half.*permission denied/);
    assert.deepEqual(await names("barred"), ["half", "half/a"]);
    assert.match((await run(0, ["status"])).stdout, /"barred\/half.*permission denied/);
  });

  await t.step("ignore files count however they were saved, and so do cache tags", async () => {
    const forms = savedForms("*.log\n# a comment\ngröße/\n");
    for (const [n, form] of forms.entries()) {
      scratch.write(`rules/${n}/.larderignore`, form);
      for (const path of ["a.log", "größe/a", "kept"]) scratch.write(`rules/${n}/${path}`, path);
    }
    const tags = { cache: `${CACHE_TAG}\r\n# Made by a program.\r\n`, other: "Signature: none\n" };
    for (const [folder, tag] of Object.entries(tags)) {
      scratch.write(`rules/${folder}/CACHEDIR.TAG`, tag);
      scratch.write(`rules/${folder}/content`, "c");
    }
    await run(0, syncOf("rules"));
    assert.deepEqual(
      (await names("rules")).filter((path) => /\/(?!\.larderignore|CACHEDIR)/.test(path)),
      [...forms.map((_, n) => `${n}/kept`), "other/content"],
    );
  });

  await t.step("watching the server's data and the client's state makes no loop", async () => {
    scratch.write("nest/a", "0");
    const args = ["sync", "nest", "--as", "nest", "--state", "nest/state", "--settle", "50ms"];
    await using client = spawnClient(scratch, server, args);
    await client.waitFor(/Watching/);
    for (const text of ["1", "2"]) {
      scratch.write("nest/a", text);
      await until(async () => await downloadText(server, "nest/a") === text, "the save");
    }
    assert.deepEqual(await names("nest"), ["a"]);
  });
});
