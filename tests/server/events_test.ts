import assert from "node:assert/strict";
import { createApp } from "../../lib/server/app.ts";
import { eventRoutes, MAX_STREAMS_PER_TOKEN } from "../../lib/server/routes/events.ts";
import { MAX_EVENTS } from "../../lib/store/services/events.ts";
import { EventReader } from "../support/events.ts";
import { startServer } from "../support/processes.ts";
import { Scratch, until } from "../support/scratch.ts";
import { serveInProcess, TOKEN } from "./in_process.ts";

const bearer = (token: string) => ({ authorization: `Bearer ${token}` });

Deno.test("the event stream", async (t) => {
  await using server = await serveInProcess();
  const { store } = server;
  const anna = bearer((await store.tokens.add({ name: "anna" })).secret);
  const ask = (headers: object) => fetch(`${server.url}/events`, { headers });
  const listen = async (headers: object) => EventReader.of(await ask(headers));
  const touch = (...paths: string[]) =>
    store.ingest.commit("", {
      changes: paths.map((path) => ({ path, kind: "file", mtime: 0, chunks: [] })),
    });

  await t.step("names only what lies within the prefix, and a name stays data", async () => {
    await touch("anna/first");
    await using events = await listen(anna);
    await touch("annabel/secret");
    const awkward = "anna/a\n\nevent: reset\rdata: 1";
    await touch("bob/secret", awkward);
    const { type, data: { time: _, ...rest } } = await events.next();
    assert.deepEqual([type, rest], ["commit", { paths: [awkward], directories: [] }]);
  });

  await t.step("tells of alerts within the prefix", async () => {
    await using events = await listen(anna);
    store.alerts.raise({ type: "disk-low", text: "server" });
    store.alerts.raise({ type: "silent", text: "his", path: "bob" });
    store.alerts.raise({ type: "silent", text: "hers", path: "anna/docs" });
    const { data } = await events.next("alert");
    assert.deepEqual([data.change, data.alert.text], ["opened", "hers"]);
    store.alerts.dismiss(data.alert.id);
    assert.equal((await events.next("alert")).data.change, "closed");
  });

  await t.step("resumes after an id, or says reset", async () => {
    await using first = await listen(anna);
    await touch("anna/1");
    await first.next();
    await touch("anna/2");
    const resume = async (id: string) => {
      await using events = new EventReader(await ask({ ...anna, "last-event-id": id }));
      return await events.next();
    };
    assert.deepEqual((await resume(first.lastId)).data.paths, ["anna/2"]);
    for (const id of ["nonsense", "0123456789ab-1", `${first.lastId}000`]) {
      assert.equal((await resume(id)).type, "reset", id);
    }
    for (let n = 0; n < MAX_EVENTS; n++) {
      store.events.publish({ type: "point", about: "bob", data: {} });
    }
    assert.equal((await resume(first.lastId)).type, "reset");
  });

  await t.step("ends at sign-out, for that session alone", async () => {
    const signIn = async () => {
      const body = new URLSearchParams({ token: TOKEN });
      const { headers } = await server.anonymous("/sign-in", { method: "POST", body });
      return { cookie: headers.get("set-cookie")!.split(";")[0], origin: server.url };
    };
    const headers = await signIn();
    await using leaving = await listen(headers);
    await using staying = await listen(await signIn());
    await server.anonymous("/sign-out", { method: "POST", headers });
    assert.equal(await leaving.block(), undefined);
    await touch("later");
    assert.deepEqual((await staying.next("commit")).data.paths, ["later"]);
  });

  await t.step("is limited for each token, and ends when that is revoked", async () => {
    const headers = bearer((await store.tokens.add({ name: "many" })).secret);
    const open = await Promise.all(Array(MAX_STREAMS_PER_TOKEN).fill(headers).map(listen));
    const refused = await server.anonymous("/events", { headers });
    assert.equal(refused.status, 503);
    assert.match(refused.json.message, /event streams/);
    await open.pop()![Symbol.asyncDispose]();
    const again = await until(async () => {
      const response = await ask(headers);
      return response.ok ? response : void await response.body!.cancel();
    }, "the place to come free");
    open.push(await EventReader.of(again));
    await store.tokens.revoke("many");
    for (const events of open) assert.equal(await events.block(), undefined);
  });

  await t.step("repeats its heartbeat, and drops a reader that stops reading", async () => {
    await until(() => !store.events.changed.hasListeners, "earlier streams to end");
    const routes = eventRoutes(store, server.gate, { heartbeatMs: 10, idleMs: 300 });
    const request = new Request(`${server.url}/events`, { headers: anna });
    const peer = { address: "127.0.0.1", isTls: false };
    const reader = (await createApp(routes, server.gate, () => {})(request, peer)).body!
      .getReader();
    for (let n = 0; n < 3; n++) {
      assert.match(new TextDecoder().decode((await reader.read()).value), /^: heartbeat\n/);
    }
    await assert.rejects(reader.closed, /nobody read it/);
    await until(() => !store.events.changed.hasListeners, "the stream to let go");
  });
});

Deno.test("events pass TLS, let the server stop, and say reset after a restart", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { args: ["--tls-self-signed"] });
  const caCerts = [Deno.readTextFileSync(`${server.data}/tls-cert.pem`)];
  using client = Deno.createHttpClient({ caCerts });
  await using events = await EventReader.of(await server.fetch("/events", { client }));
  const body = new FormData();
  body.append("file", new File(["news"], "news.txt"));
  await (await server.fetch("/upload", { client, method: "POST", body })).text();
  assert.deepEqual((await events.next("commit")).data.paths, ["news.txt"]);
  assert.equal(await server.stop(), 0);
  assert.doesNotMatch(server.stderr, /Gave up/);
  assert.equal(await events.block(), undefined);

  await server.restart();
  const headers = { "last-event-id": events.lastId };
  await using resumed = new EventReader(await server.fetch("/events", { client, headers }));
  assert.equal((await resumed.next()).type, "reset");
});
