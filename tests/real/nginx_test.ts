import assert from "node:assert/strict";
import { join } from "node:path";
import { EventReader } from "../support/events.ts";
import { PROJECT, Running, startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { BYTES, metadata, stagedBytes, TUS } from "../support/tus.ts";
import { doMainJob, makeCertificate } from "./main_job.ts";
import { MiB } from "./outside.ts";

const MANUAL = Deno.readTextFileSync(join(PROJECT, "docs/proxy.md"));
const BLOCK = /```nginx\n(.*?)```/s.exec(MANUAL)![1];
const BLOCKS = {
  "the manual's block": BLOCK,
  "a stripped sub-path and the default Host": BLOCK.replace(":9090;", ":9090/;")
    .replace(/proxy_set_header Host .*/, ""),
};

function freePort(): number {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return listener.addr.port;
}

function startNginx(scratch: Scratch, port: number, block: string): Running {
  const folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http {
      access_log off; ${folders.map((name) => `${name}_temp_path ${name};`).join(" ")}
      server {
        listen 127.0.0.1:${port} ssl; ssl_certificate proxy.crt; ssl_certificate_key proxy.key;
        ${block}
      }
    }`;
  const flags = ["-e", "stderr", "-p", scratch.path(), "-c", scratch.write("nginx.conf", config)];
  const env = { PATH: `${Deno.env.get("PATH")}:/usr/sbin` };
  return new Running(scratch, "nginx", flags, { env });
}

for (const [name, block] of Object.entries(BLOCKS)) {
  Deno.test(`everything works at a sub-path behind nginx with ${name}`, async (t) => {
    using scratch = new Scratch();
    const { cert: ca } = await makeCertificate(scratch, "ca");
    await makeCertificate(scratch, "proxy", "ca");
    const port = freePort();
    const origin = `https://localhost:${port}`;
    const url = `${origin}/larder`;
    await using server = await startServer(scratch, { args: ["--public-url", url] });
    await using _nginx = startNginx(scratch, port, block.replace("9090", String(server.port)));
    using client = Deno.createHttpClient({ caCerts: [Deno.readTextFileSync(ca)] });
    async function ask(target: string, init: RequestInit = {}) {
      const response = await fetch(new URL(target, origin), {
        client,
        redirect: "manual",
        ...init,
      });
      return { status: response.status, headers: response.headers, text: await response.text() };
    }
    await until(() => ask(`${url}/health`).catch(() => false), "nginx");
    const authorization = `Bearer ${server.token}`;

    await t.step("sync, restore and curl", () =>
      doMainJob(scratch, { url, token: server.token }, {
        client: ["--ca", ca],
        curl: ["--cacert", ca, "-H", `Authorization: ${authorization}`],
      }));

    await t.step("the printed link, the cookie, links and forms", async () => {
      const [, link] = await server.waitFor(/Sign in.*: (\S+)\n/);
      assert.ok(link.startsWith(`${url}/sign-in?`), link);
      const cookie = (await ask(link)).headers.get("set-cookie")!;
      assert.match(cookie, /Path=\/larder;.*Secure/);
      const headers = { cookie: cookie.split(";")[0], accept: "text/html", origin };

      const body = new FormData();
      body.append("file", new File(["by form"], "a b.txt"));
      const posted = await ask(`${url}/upload?dir=forms`, { method: "POST", headers, body });
      assert.equal(posted.headers.get("location"), "/larder/list/forms");
      const { text } = await ask("/larder/list/forms", { headers });
      const links = Array.from(text.matchAll(/href="(?!data:|#)(.*?)"/g), ([, href]) => href);
      assert.ok(links.includes("/larder/download/forms/a%20b.txt"), links.join(" "));
      for (const href of links) assert.ok((await ask(href, { headers })).status < 400, href);

      await ask(`${url}/sign-out`, { method: "POST", headers });
      assert.equal((await ask(`${url}/list`, { headers })).status, 401);
    });

    await t.step("an event arrives while its stream is open", async () => {
      const headers = { authorization, "accept-encoding": "gzip" };
      await using events = await EventReader.of(await fetch(`${url}/events`, { client, headers }));
      const body = new FormData();
      body.append("file", new File(["news"], "news.txt"));
      await ask(`${url}/upload`, { method: "POST", headers, body });
      assert.deepEqual((await events.next("commit")).data.paths, ["news.txt"]);
    });

    await t.step("tus, whose bytes reach the server before the request ends", async () => {
      const half = seededBytes(1, 2 * MiB);
      const headers = { ...TUS, authorization };
      const about = { "upload-length": String(4 * MiB), ...metadata({ filename: "tus.bin" }) };
      const created = await ask(`${url}/tus/`, {
        method: "POST",
        headers: { ...headers, ...about },
      });
      const location = created.headers.get("location")!;
      assert.ok(location.startsWith(`${url}/tus/`), location);
      async function* halves() {
        yield half;
        await until(() => stagedBytes(server.data) > 0, "the first bytes to pass the proxy");
        yield half;
      }
      const patched = await ask(location, {
        method: "PATCH",
        headers: { ...headers, ...BYTES, "upload-offset": "0" },
        body: ReadableStream.from(halves()),
      });
      assert.equal(patched.status, 204, patched.text);
      const stored = await (await server.fetch("/download/tus.bin")).bytes();
      assert.deepEqual(stored, new Uint8Array(await new Blob([half, half]).arrayBuffer()));
    });
  });
}
