import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { serveInProcess } from "./in_process.ts";

function emptyFiles(paths: string[]) {
  return { changes: paths.map((path) => ({ path, kind: "file", mtime: 0 })) };
}

function unescaped(text: string): string {
  return text.replaceAll("&lt;", "<").replaceAll("&gt;", ">").replaceAll("&quot;", '"')
    .replaceAll("&#39;", "'").replaceAll("&amp;", "&");
}

function downloadLinks(page: string): { href: string; text: string }[] {
  return [...page.matchAll(/<a href="(\/download\/[^"]*)">([^<]*)<\/a>/g)]
    .map(([, href, text]) => ({ href: unescaped(href), text: unescaped(text) }));
}

Deno.test("awkward names are shown as text, and their links lead to their files", async () => {
  await using server = await serveInProcess();
  const plain = [
    "a#b",
    "a&b",
    "a+b",
    "a%b",
    "a%41",
    "a;b",
    "a?b",
    "-rf",
    "テスト.txt",
    "<b>x",
    `"'`,
    "a\\b",
  ];
  const shown = [...plain, "a\\nb", "\\xfe"];
  await server.post(
    "/commits",
    emptyFiles([...plain, "a\nb", "\u{10FEFE}"].map((name) => `<i>&/${name}`)),
  );

  assert.equal((await server.admin("/")).headers.get("location"), "/list");
  assert.match((await server.admin("/list")).text, /href="\/list\/%3Ci%3E%26">&lt;i&gt;&amp;\//);
  const { text } = await server.admin("/list/%3Ci%3E%26/");
  assert.doesNotMatch(text, /<b>|<i>/);
  assert.match(text, /action="\/upload\?dir=%3Ci%3E%26" enctype="multipart\/form-data"/);
  const links = downloadLinks(text);
  assert.deepEqual(links.map((link) => link.text).sort(), shown.sort());
  for (const { href } of links) assert.equal((await server.admin(href)).status, 200, href);
});

Deno.test("a long directory comes in pages that hold each name once", async () => {
  await using server = await serveInProcess();
  const names = Array.from({ length: 1200 }, (_, i) => `a+b ${1000 + i}`);
  await server.post("/commits", emptyFiles(names.slice(0, 600)));
  await server.post("/commits", emptyFiles(names.slice(600)));
  const first = (await server.admin("/list")).text;
  const second = (await server.admin(unescaped(/rel="next" href="(.*?)"/.exec(first)![1]))).text;
  assert.deepEqual(downloadLinks(first + second).map((link) => link.text), names);
  assert.doesNotMatch(second, /rel="next"/);
});

Deno.test("a browser gets an error as a page, whose policy allows its style alone", async () => {
  await using server = await serveInProcess();
  const page = await server.admin("/list/%3Cb%3E", { headers: { accept: "text/html" } });
  assert.equal(page.status, 404);
  assert.match(page.text, /role="alert">.*&lt;b&gt;/);
  const style = hash("sha256", /<style>(.*)<\/style>/s.exec(page.text)![1], "base64");
  const policy = page.headers.get("content-security-policy")!;
  assert.ok(policy.startsWith(`default-src 'none'; style-src 'sha256-${style}';`), policy);
});
