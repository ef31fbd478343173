import assert from "node:assert/strict";
import { serveInProcess } from "./in_process.ts";
import { allNames, change, commit, rowsOn, upload } from "./pages.ts";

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
  await commit(server, [...plain, "a\nb", "\u{10FEFE}"].map((name) => change(`<i>&/${name}`)));

  assert.match(
    (await server.admin("/list")).text,
    /href="\/list\/%3Ci%3E%26"><bdi>&lt;i&gt;&amp;</,
  );
  const { text } = await server.admin("/list/%3Ci%3E%26/");
  assert.doesNotMatch(text, /<b>|<i>/);
  assert.match(text, /enctype="multipart\/form-data"\s+action="\/upload\?dir=%3Ci%3E%26"/);
  const links = rowsOn(text);
  assert.deepEqual(links.map((link) => link.name).sort(), shown.sort());
  for (const { href } of links) assert.equal((await server.admin(href)).status, 200, href);
});

Deno.test("a long directory comes in pages that hold each name once, in any order", async () => {
  await using server = await serveInProcess();
  const names = Array.from({ length: 400 }, (_, i) => `a+b ${1000 + i}`);
  await commit(server, names.map((name) => change(name)));
  assert.deepEqual(await allNames(server, "/list"), names);
  assert.deepEqual(await allNames(server, "/list?desc=1"), names.toReversed());
  assert.deepEqual(await allNames(server, "/search?q=A%2Bb"), names);
  // Every size is the same, so only the tie-break keeps the pages apart.
  assert.deepEqual(await allNames(server, "/list?sort=size&desc=1"), names);
  assert.deepEqual((await allNames(server, "/list?sort=time")).sort(), names);
  assert.doesNotMatch((await server.admin("/list?page=2")).text, /rel="next"/);
  assert.deepEqual(await allNames(server, "/list?page=99999999999"), []);
});

Deno.test("directories come first and case is ignored, unless size or time is chosen", async () => {
  await using server = await serveInProcess();
  await upload(server, "B", "22");
  await upload(server, "c", "1");
  await upload(server, "a", "333");
  await commit(server, [change("z", "directory")]);
  const orders = { "": "zaBc", "desc=1": "zcBa", "sort=size&desc=1": "aBcz", "sort=time": "Bcaz" };
  for (const [query, order] of Object.entries(orders)) {
    assert.equal((await allNames(server, `/list?${query}`)).join(""), order, query);
  }
});

Deno.test("what was deleted shows on request, and a deleted directory can be entered", async () => {
  await using server = await serveInProcess();
  await commit(server, [change("kept"), change("gone/inner")]);
  await commit(server, [change("gone/inner", "deleted"), change("gone", "deleted")]);
  assert.deepEqual(await allNames(server, "/list"), ["kept"]);
  const [gone] = rowsOn((await server.admin("/list?deleted=1")).text);
  const { text } = await server.admin(gone.href, { redirect: "follow" });
  assert.deepEqual(rowsOn(text), [{ name: "inner", href: "/file/gone/inner" }]);
  assert.match(
    (await server.admin("/file/gone/inner")).text,
    /href="\/download\/gone\/inner\?version=/,
  );
  assert.equal((await server.admin("/list/never")).status, 404);
});

Deno.test("a common word is found in a subtree that comes after many other matches", async () => {
  await using server = await serveInProcess();
  const names = Array.from({ length: 5000 }, (_, i) => `${i % 10 ? "other" : "photo"} ${i}`);
  const before = Array.from({ length: 12_000 }, (_, i) => `a/photo ${i}`);
  const paths = ["b/photo first", ...before, ...names.map((name) => `b/${name}`), "c/photo"];
  for (let i = 0; i < paths.length; i += 1000) {
    await commit(server, paths.slice(i, i + 1000).map((path) => change(path)));
  }
  await server.store.search.fill();
  const expected = ["photo first", ...names.filter((name) => name.startsWith("photo"))];
  assert.deepEqual(await allNames(server, "/search/b?q=photo"), expected);
});

Deno.test("a browser gets an error as a page, whose policy allows no inline code", async () => {
  await using server = await serveInProcess();
  const page = await server.admin("/list/%3Cb%3E", { headers: { accept: "text/html" } });
  assert.equal(page.status, 404);
  assert.match(page.text, /role="alert">.*&lt;b&gt;/);
  const policy = page.headers.get("content-security-policy")!;
  assert.match(policy, /^default-src 'none';/);
  for (const kind of ["style", "script"]) assert.match(policy, RegExp(`${kind}-src 'self'(;|$)`));
});
