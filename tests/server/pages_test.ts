import assert from "node:assert/strict";
import { parsePolicy } from "../../lib/core/policy.ts";
import { serveInProcess } from "./in_process.ts";
import { allNames, call, change, commit, page, pass, upload, wordsOn } from "./pages.ts";

function form(fields: Record<string, string> = {}): RequestInit {
  return { method: "POST", body: new URLSearchParams(fields) };
}

Deno.test("time travel", async (t) => {
  await using server = await serveInProcess();
  const first = await pass(server, "f", ["f/edited", "f/gone", "f/same"].map((p) => change(p)));
  await commit(server, [change("f2/neighbour")]);
  const second = await pass(server, "f", [
    change("f/edited", "file", { mtime: 5000 }),
    change("f/gone", "deleted"),
    change("f/sub/new"),
  ]);
  const third = await pass(server, "f", [change("f/last")]);

  await t.step("shows a folder as it was, and what changed since the point before", async () => {
    const points = (await page(server, "/list/f")).matchAll(/\?at=([^"]*)" aria-current/g);
    assert.deepEqual([...points].map(([, at]) => decodeURIComponent(at)), [third, second, first]);
    assert.deepEqual(await allNames(server, `/list/f?at=${first}`), ["edited", "gone", "same"]);
    const changed = /<details class="changes".*?<\/details>/s;
    const [html] = changed.exec(await page(server, `/list/f?at=${second}`))!;
    assert.match(wordsOn(html), /: 3 changed edited deleted gone added sub\/new $/);
    assert.match(await page(server, `/list/f/sub?at=${first}`), /did not exist then/);
  });

  await t.step("pins and unpins a point", async () => {
    const pinned = async () => (await server.admin("/api/v1/points?path=f&pinned=1")).json.points;
    await server.admin(`/pin/f?at=${second}`, form());
    await server.admin(`/pin/f/sub?at=${first}`, form());
    await server.admin(`/pin/f?at=${second}&undo=1`, form());
    assert.deepEqual((await pinned()).map(({ time }) => time), [first]);
    assert.equal((await page(server, "/list/f")).match(/"badge pinned"/g)?.length, 1);
  });

  await t.step("says when a moment has been pruned, and shows the point before", async () => {
    await server.store.pruner.prune(parsePolicy("all=1ms"), {});
    assert.match(await page(server, `/list/f?at=${second}`), /has been pruned/);
    assert.deepEqual(await allNames(server, `/list/f?at=${second}`), ["edited", "gone", "same"]);
  });
});

Deno.test("the overview says whether the files are safe", async () => {
  await using server = await serveInProcess();
  const home = async () => wordsOn(await page(server, "/"));
  assert.match(await home(), /Nothing is backed up yet .*Add your first folder/);
  await call(server, "/passes/begin", { path: "f", owner: "owner", host: "pc", source: "/home" });
  assert.match(await home(), /A first backup has not finished/);
  await pass(server, "f", [change("f/a")]);
  assert.match(await home(), /Your files are safe 1 file/);
  const leftOut = [{ path: "locked", reason: "no permission" }];
  await pass(server, "f", [change("f/b")], { leftOutCount: 3, leftOut });
  assert.match(await home(), /needs your attention.*locked : no permission and 2 others/);
});

Deno.test("the chart's samples keep the past, and end with the present", async () => {
  await using server = await serveInProcess();
  await upload(server, "a", "a".repeat(1000));
  await pass(server, "f", [change("f/a")]);
  await upload(server, "b", "b".repeat(5000));
  const samples = server.store.usage();
  const [past, now] = [samples.at(-2)!, samples.at(-1)!];
  assert.ok(past.time < now.time && past.hot >= 1000 && now.hot >= 6000, JSON.stringify(samples));
  assert.ok(past.hot < 5000 && now.cold === 0, JSON.stringify(samples));
  const html = await page(server, "/");
  assert.match(html, /<rect class="hot"[^>]* height="100.00"/);
  assert.doesNotMatch(html, /NaN/);
});

Deno.test("a device is added, shown its token once, and revoked", async () => {
  await using server = await serveInProcess();
  const added = await server.admin("/devices", form({ name: "phone", quota: "1G" }));
  const [, token, url] = /LARDER_TOKEN=(\S+) larder login (\S+)/.exec(added.text)!;
  assert.equal(url, server.url);
  const whoami = () =>
    server.anonymous("/api/v1/whoami", { headers: { authorization: `Bearer ${token}` } });
  assert.equal((await whoami()).json.prefix, "phone");
  assert.ok(!(await page(server, "/devices") + server.log()).includes(token));
  for (const wrong of [{ name: "phone" }, { name: "" }, { quota: "lots" }, { path: "a/../b" }]) {
    const { status, text } = await server.admin("/devices", form({ name: "new", ...wrong }));
    assert.equal(status, 400, JSON.stringify(wrong));
    assert.match(text, /role="alert"/);
  }
  await server.admin("/devices/revoke", form({ name: "phone" }));
  assert.equal((await whoami()).status, 401);
});

Deno.test("assets come with their type, and are not sent twice", async () => {
  await using server = await serveInProcess();
  const types = { css: "text/css", js: "text/javascript", svg: "image/svg+xml" };
  const urls = (await page(server, "/list")).match(/\/assets\/[^"]*/g)!;
  assert.ok(urls.length >= 3);
  for (const url of urls) {
    const { headers } = await server.anonymous(url);
    assert.ok(headers.get("content-type")!.startsWith(types[url.split(".").at(-1)!]), url);
    const again = { headers: { "if-none-match": headers.get("etag")! } };
    assert.equal((await server.anonymous(url, again)).status, 304);
  }
  assert.equal((await server.anonymous("/assets/..%2Flayout.ts")).status, 404);
});

Deno.test("a user's text is text on every page", async () => {
  await using server = await serveInProcess();
  const odd = `"'><odd>`;
  const changes = [change(`${odd}/${odd}.png`), change(`${odd}/l`, "symlink", { target: odd })];
  const leftOut = [{ path: odd, reason: odd }];
  const at = await pass(server, odd, changes, { host: odd, source: odd, leftOut, leftOutCount: 1 });
  await call(server, "/pin", { path: odd, note: odd });
  await call(server, "/tokens", { name: "a", prefix: odd });
  const [from, to] = [await upload(server, "t", odd, "up"), await upload(server, "t", "x", "up")];
  const url = encodeURIComponent(odd);
  const pages = await Promise.all([
    ...["/", "/list", `/list/${url}`, `/list/${url}?at=${at}`, `/search/${url}?q=${url}`],
    ...[`/file/${url}/${url}.png`, `/file/${url}/l`, `/file/up/t?version=${from}`],
    ...[`/diff/up/t?from=${from}&to=${to}`, "/devices", `/search?q=${url}nothing`],
  ].map((each) => page(server, each)));
  pages.push((await server.admin("/devices", form({ name: odd, path: odd, quota: odd }))).text);
  for (const html of pages) {
    assert.match(html, /&quot;&#39;&gt;&lt;odd&gt;/);
    assert.doesNotMatch(html, /<odd|"'>/);
  }
});

Deno.test("a token sees nothing from outside its prefix on any page", async () => {
  await using server = await serveInProcess();
  const hidden = await upload(server, "x-secret", "secret".repeat(1000), "family/kid2");
  const own = await upload(server, "x-own", "mine", "family/kid");
  const changes = [change("family/kid/x-mine"), change("family/kid2/x-secret-too")];
  const leftOut = [{ path: "secret", reason: "secret" }];
  const more = { host: "secret", source: "/secret", leftOut, leftOutCount: 1 };
  const at = await pass(server, "family", changes, more);
  await call(server, "/pin", { path: "family", note: "secret" });
  const { token } = await call(server, "/tokens", { name: "kid", prefix: "family/kid" });
  const ask = (url) => server.anonymous(url, { headers: { authorization: `Bearer ${token}` } });

  const statuses = {
    200: ["/", "/list", `/list?at=${at}&deleted=1`, "/search?q=x-", "/file/family/kid/x-own"],
    403: ["/list/family", "/list/family/kid2", "/search/family?q=x-", "/file/family/kid2/none"],
    404: [
      `/file/family/kid/x-own?version=${hidden}`,
      `/diff/family/kid/x-own?from=${hidden}&to=${own}`,
    ],
  };
  for (const [expected, urls] of Object.entries(statuses)) {
    for (const url of urls) {
      const { status, text } = await ask(url);
      assert.equal(status, Number(expected), url);
      assert.doesNotMatch(text, /secret|badge pinned|class="chart"|Free on disk/, url);
    }
  }
  assert.match((await ask("/search?q=x-")).text, /x-mine/);
  assert.match(wordsOn((await ask("/")).text), /All versions 4 B/);
  assert.match(await page(server, "/"), /Free on disk.*class="chart"/s);
  assert.match(await page(server, "/list/family/kid"), /badge pinned.*secret/s);
});
