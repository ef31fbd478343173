import assert from "node:assert/strict";
import { createApp } from "../../lib/server/app.ts";
import { Gate } from "../../lib/server/auth/gate.ts";
import type { HostOptions } from "../../lib/server/auth/host.ts";
import { listen } from "../../lib/server/listener.ts";
import { Log } from "../../lib/server/log.ts";
import { allRoutes } from "../../lib/server/routes/all.ts";
import { openStore } from "../../lib/store/open.ts";
import { Scratch } from "../support/scratch.ts";

export const TOKEN = "the-admin-token";

/** Every route over a real store and a loopback socket, inside the test's own process. */
export async function serveInProcess(site: HostOptions = {}) {
  const { noAuth = false } = site;
  await using opened = new AsyncDisposableStack();
  const directory = opened.use(new Scratch()).path("data");
  let logged = "";
  const log = opened.use(new Log((text) => logged += text));
  const store = opened.use(
    await openStore({ directory, coldAfter: 3_600_000, silentAfter: 259_200_000, log: log.line }),
  );
  const gate = new Gate({
    adminToken: TOKEN,
    noAuth,
    sessions: store.sessions,
    tokens: store.tokens,
  });
  const routes = allRoutes(store, gate, { maxFileSize: 2 ** 40 });
  const app = createApp(routes, gate, log.line, site);
  const { url } = opened.use(listen({ host: "127.0.0.1", port: 0 }, app, log.line));
  opened.defer(() => store.events.ending.abort());

  /** Has read the whole body, so that no test leaves one open. */
  async function anonymous(path: string, init: RequestInit = {}) {
    const response = await fetch(url + path, { redirect: "manual", ...init });
    const bytes = await response.bytes();
    const text = new TextDecoder().decode(bytes);
    const { status, headers } = response;
    const isJson = headers.get("content-type")?.startsWith("application/json") && text !== "";
    return { status, headers, bytes, text, json: isJson ? JSON.parse(text) : undefined };
  }

  function admin(path: string, init: RequestInit = {}) {
    return anonymous(path, {
      ...init,
      headers: { authorization: `Bearer ${TOKEN}`, ...init.headers },
    });
  }

  const running = opened.move();
  return {
    url,
    app,
    gate,
    store,
    routes,
    anonymous,
    admin,
    post: (path: string, body: unknown) =>
      admin(`/api/v1${path}`, {
        method: "POST",
        body: body instanceof Uint8Array ? body as BodyInit : JSON.stringify(body),
      }),
    log() {
      log.flush();
      return logged;
    },
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}

export function assertRefused(
  answer: { status: number; json: { code: string; message: string; hint: string } },
  status: number,
  code: string,
  message = /./,
): void {
  assert.deepEqual([answer.status, answer.json?.code], [status, code], answer.json?.message);
  assert.match(answer.json.message, message);
  assert.match(answer.json.hint, /\.$/);
}
