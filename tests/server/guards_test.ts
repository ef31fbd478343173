import assert from "node:assert/strict";
import { hostname } from "node:os";
import { Hono } from "hono";
import { parseHostNames } from "../../lib/server/auth/host.ts";
import {
  Failures,
  MAX_FAILING_ADDRESSES,
  MAX_WAITING_REFUSALS,
  slowDownGuesses,
} from "../../lib/server/auth/slow_down.ts";
import { errorResponse } from "../../lib/server/http/errors.ts";
import { parsePublicUrl } from "../../lib/server/public_url.ts";
import { until } from "../support/scratch.ts";
import { metadata, TUS } from "../support/tus.ts";
import { serveInProcess, TOKEN } from "./in_process.ts";

const publicUrl = parsePublicUrl("https://Backup.example:8443/apps/larder/");
const PEER = { address: "127.0.0.1", isTls: false };

function signIn(next: string, headers = {}): RequestInit {
  return { method: "POST", body: new URLSearchParams({ token: TOKEN, next }), headers };
}

Deno.test("a foreign Host is refused, unless a token that the server checks comes with it", async () => {
  for (const noAuth of [true, false]) {
    const site = { noAuth, publicUrl, allowHost: parseHostNames("NAS.lan:9090, bücher.example") };
    await using server = await serveInProcess(site);
    const ask = (host: string, path: string, headers = {}) =>
      server.app(new Request(`http://${host}${path}`, { headers }), PEER);
    const own = ["localhost:1", "192.0.2.7", "[::1]:9090", "backup.example", "nas.lan."];
    const short = hostname().split(".")[0];
    for (const host of [...own, "xn--bcher-kva.example", hostname(), `${short}.local`]) {
      assert.equal((await ask(host, "/health")).status, 200, host);
    }
    for (const host of ["other.example", "localhost.example", "127.0.0.1.example", "a.nas.lan"]) {
      const refused = await ask(host, "/list", { "x-forwarded-host": "localhost" });
      assert.equal(refused.status, 403, host);
      assert.match((await refused.json()).hint, /--allow-host/);
    }
    const foreign = async (headers) => (await ask("other.example", "/list", headers)).status;
    assert.equal(await foreign({ authorization: `Bearer ${TOKEN}` }), noAuth ? 403 : 200);
    const { headers } = await server.anonymous(`/sign-in?code=${server.gate.newSignInCode()}`);
    const cookie = headers.get("set-cookie")!.split(";")[0];
    assert.equal(await foreign({ cookie }), 403);
    assert.equal(await foreign({ cookie, authorization: "Bearer" }), noAuth ? 403 : 401);
  }
});

Deno.test("the public address is in links, cookies and tus, stripped or not", async () => {
  await using server = await serveInProcess({ publicUrl });
  const forged = { "x-forwarded-host": "other.example", "x-forwarded-proto": "http" };
  for (const start of ["", "/apps/larder"]) {
    const home = await server.admin(start || "/");
    assert.match(home.text, /href="\/apps\/larder\/list/);
    assert.doesNotMatch(home.text, /(href|src|action)="\/(?!apps\/larder\/)/);

    const asked = await server.anonymous(`${start}/list/a?b`, { headers: { accept: "text/html" } });
    assert.match(asked.text, /action="\/apps\/larder\/sign-in"/);
    const next = /name="next" value="(.*?)"/.exec(asked.text)![1];
    const origin = "https://backup.example:8443";
    const { headers } = await server.anonymous(`${start}/sign-in`, signIn(next, { origin }));
    assert.equal(headers.get("location"), "/apps/larder/list/a?b");
    assert.match(headers.get("set-cookie")!, /Path=\/apps\/larder;.*Secure/);

    const created = await server.admin(`${start}/tus/`, {
      method: "POST",
      headers: { ...TUS, ...forged, "upload-length": "1", ...metadata({ filename: "a" }) },
    });
    assert.ok(created.headers.get("location")!.startsWith(`${origin}/apps/larder/tus/`));
  }
  const direct = await server.anonymous("/sign-in", signIn("/", { origin: server.url }));
  assert.doesNotMatch(direct.headers.get("set-cookie")!, /Secure/);
  const stranger = signIn("/", { ...forged, origin: "http://other.example" });
  assert.equal((await server.anonymous("/sign-in", stranger)).status, 403);
  for (const next of ["/../x", "/a/%2e%2E/..", "/a\\..\\..", "//other.example"]) {
    const { headers } = await server.anonymous("/sign-in", signIn(next));
    assert.equal(headers.get("location"), "/apps/larder/", next);
  }
});

Deno.test("a public URL or a host name that cannot work is refused", async () => {
  for (const url of ["a.example", "ftp://a", "http://u:p@a", "http://a/?b", "http://a/b;c"]) {
    assert.throws(() => parsePublicUrl(url), { code: "usage" }, url);
  }
  for (const name of ["*", "https://a.example", "a:b"]) {
    assert.throws(() => parseHostNames(name), { code: "usage" }, name);
  }
  const clashing = { publicUrl: parsePublicUrl("http://a.example/list") };
  await assert.rejects(serveInProcess(clashing), /\/list, which is a route/);
});

Deno.test("every answer forbids scripts, and a stored page or picture is sandboxed", async () => {
  await using server = await serveInProcess();
  const body = new FormData();
  for (const name of ["a.html", "a.svg"]) body.append("file", new File(["<script/>"], name));
  const stored = await server.admin("/upload", { method: "POST", body });
  const others = await Promise.all(["/", "/list", "/nowhere"].map((path) => server.admin(path)));
  for (const { headers } of [stored, ...others, await server.anonymous("/list")]) {
    assert.match(headers.get("content-security-policy")!, /default-src 'none'/);
    assert.doesNotMatch(headers.get("content-security-policy")!, /unsafe/);
  }
  for (const name of ["a.html", "a.svg"]) {
    const { status, headers } = await server.admin(`/download/${name}`);
    assert.equal(status, 200);
    assert.match(headers.get("content-security-policy")!, /^sandbox;/);
    assert.match(headers.get("content-disposition")!, /^attachment/);
  }
});

Deno.test("the delay grows for one address, and is forgotten with time or among too many", () => {
  const failures = new Failures();
  const delays = Array.from({ length: 11 }, () => failures.add("a", 0));
  assert.deepEqual(delays, [0, 0, 0, 0, 0, 250, 500, 1000, 2000, 4000, 4000]);
  assert.equal(failures.add("b", 0), 0);
  assert.equal(failures.add("a", 16 * 60_000), 0);
  for (let i = 0; i < 9; i++) failures.add("c", 0);
  for (let i = 0; i < MAX_FAILING_ADDRESSES; i++) failures.add(String(i), 0);
  assert.equal(failures.add("c", 0), 0);
});

Deno.test("guesses wait, then get 429, while a right token from that address passes", async () => {
  const released = Promise.withResolvers<void>();
  let waits = 0;
  const app = new Hono().onError((error, c) => errorResponse(c, error));
  app.use(slowDownGuesses(() => (waits++, released.promise)));
  app.all("*", (c) => c.body(null, c.req.header("authorization") === "right" ? 200 : 401));
  const ask = (path: string, headers = {}) => app.request(path, { headers }, PEER);

  const held = Array.from({ length: 5 + MAX_WAITING_REFUSALS }, () => ask("/sign-in"));
  await until(() => waits === MAX_WAITING_REFUSALS, "the refusals to be held back");
  const over = await ask("/list", { authorization: "wrong" });
  assert.deepEqual([over.status, over.headers.get("retry-after")], [429, "4"]);
  assert.equal((await ask("/list", { authorization: "right" })).status, 200);
  assert.equal((await ask("/list")).status, 401);
  released.resolve();
  for (const { status } of await Promise.all(held)) assert.equal(status, 401);
});
