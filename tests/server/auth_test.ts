import assert from "node:assert/strict";
import { assertRefused, serveInProcess, TOKEN } from "./in_process.ts";

const BROWSER = { accept: "text/html,*/*" };

function form(fields: Record<string, string>, headers: Record<string, string> = {}): RequestInit {
  return { method: "POST", body: new URLSearchParams(fields), headers };
}

Deno.test("every route but health, assets and signing in or out needs the token", async () => {
  await using server = await serveInProcess();
  const open = ["/health", "/sign-in", "/sign-out", "/assets/:name"];
  const closed = server.routes.filter(({ path }) => !open.includes(path));
  assert.ok(closed.length >= 15);
  for (const route of closed) {
    const path = route.path.replace("*", "a");
    const method = route.method === "ALL" ? "POST" : route.method;
    assertRefused(await server.anonymous(path, { method }), 401, "unauthorized", /needs a token/);
  }
  const headers = { authorization: `Bearer ${TOKEN}x` };
  assertRefused(await server.anonymous("/list", { headers }), 401, "unauthorized", /know/);
  assert.deepEqual((await server.anonymous("/health")).json, { status: "ok" });
});

Deno.test("the token counts as a Bearer token or a Basic password, and nowhere else", async () => {
  await using server = await serveInProcess();
  const cases: [string, number][] = [
    [`bearer  ${TOKEN}`, 200],
    [`Basic ${btoa(`anyone:${TOKEN}`)}`, 200],
    [`Basic ${btoa(`:${TOKEN}`)}`, 200],
    [`Basic ${btoa(`${TOKEN}:`)}`, 401],
    ["Basic ***", 401],
    ["Bearer", 401],
    [`Digest ${TOKEN}`, 401],
  ];
  for (const [authorization, status] of cases) {
    const answer = await server.anonymous("/list", { headers: { authorization } });
    assert.equal(answer.status, status, authorization);
  }
  const refused = await server.anonymous("/list", {
    headers: { cookie: `larder_session=${TOKEN}` },
  });
  assert.match(refused.headers.get("www-authenticate")!, /^Basic realm/);
});

Deno.test("a browser signs in, returns to its page, and is refused after signing out", async () => {
  await using server = await serveInProcess();
  const asked = await server.anonymous("/list/a%20b?after=c", { headers: BROWSER });
  assert.equal(asked.status, 401);
  assert.doesNotMatch(asked.headers.get("www-authenticate")!, /Basic/);
  const next = /name="next" value="(.*?)"/.exec(asked.text)![1];

  const wrong = await server.anonymous("/sign-in", form({ token: "guess", next }));
  assert.deepEqual([wrong.status, wrong.headers.get("set-cookie")], [401, null]);

  const right = await server.anonymous("/sign-in", form({ token: ` ${TOKEN}\n`, next }));
  assert.deepEqual([right.status, right.headers.get("location")], [303, "/list/a%20b?after=c"]);
  const cookie = right.headers.get("set-cookie")!;
  assert.match(cookie, /HttpOnly/);
  assert.match(cookie, /SameSite=Lax/);
  assert.ok(!cookie.includes(TOKEN));

  const headers = { cookie: cookie.split(";")[0] };
  assert.match((await server.anonymous("/list", { headers })).text, /Sign out/);
  await server.anonymous("/sign-out", { method: "POST", headers });
  assert.equal((await server.anonymous("/list", { headers })).status, 401);
});

Deno.test("signing in never leads to another site", async () => {
  await using server = await serveInProcess();
  for (const next of ["//example.com", "/\\example.com", "/\t/example.com", "http://example.com"]) {
    const answer = await server.anonymous("/sign-in", form({ token: TOKEN, next }));
    assert.equal(answer.headers.get("location"), "/");
  }
});

Deno.test("the code of a sign-in link works for an hour, and is no token", async () => {
  await using server = await serveInProcess();
  const follow = async (code: string) => (await server.anonymous(`/sign-in?code=${code}`)).status;
  assert.equal(await follow(""), 401);
  assert.equal(await follow(server.gate.newSignInCode(Date.now() - 61 * 60_000)), 401);
  const code = server.gate.newSignInCode(Date.now() - 55 * 60_000);
  assert.equal(await follow(code), 303);
  const headers = { authorization: `Bearer ${code}` };
  assert.equal((await server.anonymous("/list", { headers })).status, 401);
});

Deno.test("a POST from another origin is refused, even where no token is asked for", async () => {
  await using server = await serveInProcess({ noAuth: true });
  const cases: [Record<string, string>, number][] = [
    [{}, 200],
    [{ origin: server.url }, 200],
    [{ "sec-fetch-site": "same-origin", origin: "https://proxy.example.com" }, 200],
    [{ origin: "http://example.com" }, 403],
    [{ origin: "http://127.0.0.1:1" }, 403],
    [{ origin: "null" }, 403],
    [{ "sec-fetch-site": "cross-site" }, 403],
    [{ "sec-fetch-site": "same-site" }, 403],
  ];
  for (const [headers, status] of cases) {
    const init = { method: "POST", headers, body: '{"chunks":[]}' };
    const answer = await server.anonymous("/api/v1/chunks/missing", init);
    assert.equal(answer.status, status, JSON.stringify(headers));
  }
});

Deno.test("the log has one line for each request, and no secret", async () => {
  await using server = await serveInProcess();
  const before = server.log().length;
  const code = server.gate.newSignInCode();
  const { headers } = await server.anonymous(`/sign-in?code=${code}`);
  const cookie = headers.get("set-cookie")!.split(";")[0];
  await server.anonymous("/list", { headers: { cookie } });
  await server.anonymous("/sign-in", form({ token: TOKEN }));
  await server.admin("/list/a%0Ab%1B");
  const lines = server.log().slice(before).replace(/^\S+ \S+ | \d+ ms/gm, "").trimEnd().split("\n");
  assert.deepEqual(lines.slice(0, 3), [
    "GET /sign-in 303 -",
    "GET /list 200 admin",
    "POST /sign-in 303 -",
  ]);
  assert.match(lines[3], /^GET \/list\/a%0Ab%1B 404 admin .*a\\nb\\x1b/);
  assert.equal(lines.length, 4);
});
