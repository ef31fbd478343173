import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { execFileSync } from "node:child_process";
import { AWKWARD_NAMES, percentEncoded, shellWord } from "../support/awkward_names.ts";
import { runClient, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, until } from "../support/scratch.ts";
import { assertSameRawTree } from "../support/trees.ts";

/** Anything but a line feed that a terminal would obey. */
const OBEYED = /(?!\n)[\p{Cc}\u202E]/u;
const ENTITIES = { amp: "&", lt: "<", gt: ">", quot: '"', "#39": "'" };
/** Each file holds its own name in hex, so that two files cannot be taken for each other. */
const CONTENTS = AWKWARD_NAMES.map((name) => name.toHex()).sort();

function unescaped(html: string): string {
  return html.replace(/&(amp|lt|gt|quot|#39);/g, (_, entity) => ENTITIES[entity]);
}

function percentDecoded(text: string): Buffer {
  return Buffer.from(
    text.replace(/%(..)/g, (_, hex) => String.fromCharCode(+`0x${hex}`)),
    "latin1",
  );
}

/** The bytes of the name that a browser would save under, by RFC 6266. */
function savedName(header: string): Buffer {
  assert.match(header, /^attachment; [ -~]+$/);
  const [, extended] = /; filename\*=[\w-]+''(\S+)$/.exec(header) ?? [];
  if (extended) return percentDecoded(extended);
  const [, quoted, token] = /; filename=(?:"(.*)"|(\S+))$/.exec(header)!;
  return Buffer.from(token ?? quoted.replace(/\\(.)/g, "$1"));
}

/** A form as a browser encodes it. */
function formOf(names: Buffer[]): RequestInit {
  const parts = names.map((name) => {
    const filename = name.toString("latin1").replace(/["\r\n]/g, encodeURIComponent);
    const header = `Content-Disposition: form-data; name="file"; filename="${filename}"`;
    return `--edge\r\n${header}\r\n\r\n${name.toHex()}\r\n`;
  });
  return {
    method: "POST",
    headers: { "Content-Type": "multipart/form-data; boundary=edge" },
    body: Buffer.from(`${parts.join("")}--edge--\r\n`, "latin1"),
  };
}

Deno.test("awkward names", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const run = async (code: number, ...args: string[]) => {
    const finished = await runClient(scratch, server, args);
    assert.equal(finished.code, code, finished.stderr);
    assert.doesNotMatch(finished.stdout + finished.stderr, OBEYED);
    return finished;
  };
  const shell = (input: string) => execFileSync("sh", ["-e"], { input, cwd: scratch.path() });
  const forEachName = (commands: (hex: string) => string) =>
    shell(
      AWKWARD_NAMES.map((name) => `n=${shellWord(name)}; ${commands(name.toHex())}\n`).join(""),
    );
  const linksOn = async (page: string) => {
    const response = await server.fetch(page);
    const html = await response.text();
    assert.equal(response.status, 200, page);
    return Array.from(
      html.matchAll(/<td class="name \w+"><a href="([^"]*)"><bdi>([^<]*)<\/bdi>/g),
      ([, href, text]) => ({ href: unescaped(href), text: unescaped(text) }),
    );
  };
  const assertEachDownloads = async (page: string) => {
    const contents: string[] = [];
    for (const { href, text } of await linksOn(page)) {
      const response = await server.fetch(href);
      const name = savedName(response.headers.get("Content-Disposition")!);
      contents.push(await response.text());
      assert.equal(name.toHex(), contents.at(-1), href);
      assert.doesNotMatch(text, OBEYED);
      if (!/[\p{C}\uFFFD]/u.test(name.toString())) assert.equal(text, name.toString());
    }
    assert.deepEqual(contents.sort(), CONTENTS);
  };

  for (const kind of ["files", "folders", "links"]) scratch.mkdir(`in/${kind}`);
  forEachName((hex) =>
    `printf ${hex} > "in/files/$n"; mkdir "in/folders/$n"; printf ${hex} > "in/folders/$n/$n"
    ln -s -- "$n" "in/links/$n"`
  );

  await t.step("are escaped in a dry run, one to a line", async () => {
    const { stdout } = await run(0, "sync", "in", "--as", "in", "--dry-run");
    assert.equal(stdout.match(/^add +in\/files\//gm)!.length, AWKWARD_NAMES.length);
    assert.doesNotMatch(stdout, /^X-Injected/m);
  });

  await t.step("survive sync and restore as files, directories and link targets", async () => {
    await run(0, "sync", "in", "--as", "in", "--once");
    await run(0, "restore", "in", "out");
    assertSameRawTree(scratch.path("out"), scratch.path("in"));
    await run(0, "diff", "in", "--as", "in");
  });

  await t.step("are text in /list, and its links give each file under its own name", async () => {
    await assertEachDownloads("/list/in/files");
    const contents: string[] = [];
    for (const folder of await linksOn("/list/in/folders")) {
      const [file] = await linksOn(folder.href);
      contents.push(await (await server.fetch(file.href)).text());
    }
    assert.deepEqual(contents.sort(), CONTENTS);
  });

  await t.step("survive /upload, as the names of files and in dir", async () => {
    const upload = async (dir: string, names: Buffer[]) => {
      const response = await server.fetch(`/upload?dir=${dir}`, formOf(names));
      assert.equal(response.status, 200, await response.text());
    };
    await upload("up/files", AWKWARD_NAMES);
    await assertEachDownloads("/list/up/files");
    for (const name of AWKWARD_NAMES) await upload(`up/folders/${percentEncoded(name)}`, [name]);
    await run(0, "restore", "up", "uploaded");
    shell("diff -r in/files uploaded/files; diff -r in/folders uploaded/folders");
  });

  await t.step("are escaped by ls, and by a restore that names what it kept", async () => {
    const { stdout } = await run(0, "ls", "in/files");
    assert.equal(stdout.trimEnd().split("\n").length, AWKWARD_NAMES.length);
    forEachName(() => `printf mine > "out/files/$n"`);
    const { stderr } = await run(3, "restore", "in", "out");
    assert.equal(stderr.match(/^.*"in\/files\//gm)!.length, AWKWARD_NAMES.length);
    await run(0, "restore", "in", "out", "--overwrite");
    assertSameRawTree(scratch.path("out"), scratch.path("in"));
  });

  await t.step("are followed by a watching sync when they change or go", async () => {
    const args = ["sync", "in", "--as", "in", "--settle", "100ms"];
    await using client = spawnClient(scratch, server, args);
    await client.waitFor(/Watching/);
    forEachName(() => `printf changed > "in/folders/$n/$n"; rm "in/files/$n"`);
    for (const name of AWKWARD_NAMES.map(percentEncoded)) {
      const get = (path: string) => server.fetch(`/download/in/${path}`).then((it) => it.text());
      await until(async () => await get(`folders/${name}/${name}`) === "changed", name);
    }
    await until(async () => (await linksOn("/list/in/files")).length === 0, "the deletions");
  });

  await t.step("are escaped in the server's log", async () => {
    await server.stop();
    assert.doesNotMatch(server.stdout + server.stderr, OBEYED);
    assert.doesNotMatch(server.stdout + server.stderr, /^X-Injected/m);
  });
});
