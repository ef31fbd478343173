import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { serveInProcess } from "./in_process.ts";
import { change, commit, page, unescaped, upload, wordsOn } from "./pages.ts";

const PREVIEW_BYTES = 128 * 1024;

function textsIn(html: string, tag: string): string[] {
  return [...html.matchAll(RegExp(`<${tag}>([^<]*)</${tag}>`, "g"))].map(([, t]) => unescaped(t));
}

Deno.test("a file's page shows the chosen version, and links to the bytes of each", async () => {
  await using server = await serveInProcess();
  const old = await upload(server, "a.txt", "old");
  await upload(server, "a.txt", "new");
  const other = await upload(server, "b.txt", "other");
  const html = await page(server, "/file/a.txt");
  assert.deepEqual(textsIn(html, "code"), ["new"]);
  assert.deepEqual(textsIn(await page(server, `/file/a.txt?version=${old}`), "code"), ["old"]);
  const links = [...new Set(html.match(/\/download\/[^"]*/g))];
  const contents = await Promise.all(links.map((href) => page(server, href)));
  assert.deepEqual(contents, ["new", "old"]);
  assert.equal((await server.admin(`/file/a.txt?version=${other}`)).status, 404);
  assert.equal((await server.admin("/file/never")).status, 404);
});

Deno.test("a directory that became a link has a page", async () => {
  await using server = await serveInProcess();
  await commit(server, [change("d", "directory")]);
  await commit(server, [change("d", "deleted")]);
  await commit(server, [change("d", "symlink", { target: "elsewhere" })]);
  for (const url of ["/list/d", "/file/d"]) {
    const { text } = await server.admin(url, { redirect: "follow" });
    assert.match(wordsOn(text), /a link to elsewhere .* a folder/);
  }
});

Deno.test("text is previewed in UTF-8 and UTF-16, up to a whole character", async () => {
  await using server = await serveInProcess();
  const preview = async (content, name = "f") => {
    await upload(server, name, content);
    return await page(server, `/file/${name}`);
  };
  const utf16 = (text: string) => Buffer.from(`\uFEFF${text}`, "utf16le");
  for (const content of ["é<b>😀", utf16("é<b>😀"), utf16("é<b>😀").swap16()]) {
    assert.deepEqual(textsIn(await preview(content), "code"), ["é<b>😀"]);
  }
  for (const inside of [1, 2, 3]) {
    const start = "a".repeat(PREVIEW_BYTES - inside);
    const html = await preview(`${start}😀`);
    assert.ok(textsIn(html, "code")[0] === start, `cut after ${inside} bytes`);
    assert.match(html, /This is the start/);
  }
  const start = "a".repeat(PREVIEW_BYTES / 2 - 2);
  assert.ok(textsIn(await preview(utf16(`${start}😀`)), "code")[0] === start);

  for (const hex of ["61006200", "c328ff", "fffe000061000000"]) {
    assert.match(await preview(Uint8Array.fromHex(hex)), /no preview/, hex);
  }
  assert.match(await preview(""), /is empty/);
  const tags = { "a.png": "img", "a.mp3": "audio", "a.mp4": "video", "a.pdf": "iframe" };
  for (const [name, tag] of Object.entries(tags)) {
    assert.ok((await preview("x", name)).includes(`<${tag} src="/download/${name}?version=`), name);
  }
});

Deno.test("a diff shows the lines that changed, or says why it cannot", async () => {
  await using server = await serveInProcess();
  const diff = async (before, after) => {
    const [from, to] = [await upload(server, "f", before), await upload(server, "f", after)];
    return await page(server, `/diff/f?from=${from}&to=${to}`);
  };
  const html = await diff("same\n<old>\nend", "same\n<new>\nmore\nend");
  assert.deepEqual([textsIn(html, "del"), textsIn(html, "ins")], [["<old>"], ["<new>", "more"]]);
  assert.match(wordsOn(html), / 1 1 same 2 <old> 2 <new> 3 more 3 4 end /);
  assert.deepEqual(textsIn(await diff("", "first"), "ins"), ["first"]);
  assert.match(await diff("a\n", "a\r\n"), /Only the encoding or the line endings/);
  assert.match(await diff("a", "a\0"), /Only text/);
  assert.match(await diff("a", "a".repeat(2 ** 20 + 1)), /Only files of up to/);
  assert.match(await diff("a\n".repeat(1001), "b\n".repeat(1001)), /Too many lines/);
  assert.equal((await server.admin("/diff/f")).status, 404);

  await commit(server, [change("f", "deleted")]);
  const [gone, last] = (await server.admin("/api/v1/versions?path=f")).json.versions;
  assert.match(await page(server, `/diff/f?from=${last.version}&to=${gone.version}`), /Only text/);
});
