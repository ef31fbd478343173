/** How the programs reach other hosts: proxies, private authorities, and each kind of webhook. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { ALERT_FORMATS } from "../../lib/server/alert_formats.ts";
import { makeAuthority, makeCertificate } from "../support/certificates.ts";
import { deadEnd, runClient, runServer, startServer } from "../support/processes.ts";
import { S3StandIn } from "../support/s3_stand_in.ts";
import { Scratch } from "../support/scratch.ts";
import { COOLS_AT_ONCE, untilAllIsCold, upload } from "./stored.ts";

function listener({ hostname = "127.0.0.1", status = 200, ...tls } = {}) {
  const requests = [];
  const server = Deno.serve({ hostname, port: 0, onListen() {}, ...tls }, async (request) => {
    requests.push({ headers: request.headers, body: await request.text() });
    return new Response(null, { status });
  });
  const url = `${tls.cert ? "https" : "http"}://${hostname}:${server.addr.port}`;
  return { requests, url, [Symbol.asyncDispose]: () => server.shutdown() };
}

Deno.test("no request to any loopback address goes to a proxy", async () => {
  using scratch = new Scratch();
  await using proxy = listener({ status: 502 });
  await using hook = listener({ hostname: "127.8.9.10" });
  await using s3 = new S3StandIn();
  const env = {
    ...s3.env,
    HTTP_PROXY: proxy.url,
    all_proxy: proxy.url,
    NO_PROXY: "",
    no_proxy: "",
  };
  const bucket = ["--cold-store", "s3://backups", "--s3-endpoint", s3.url, "--key-file", "key"];
  const args = ["--host", "127.0.1.1", "--alert-url", hook.url, ...bucket];
  await using server = await startServer(scratch, { args, env });
  for (const url of [server.url, `http://[::ffff:127.0.1.1]:${server.port}`]) {
    const { code, stderr } = await runClient(
      scratch,
      { url, token: server.token },
      ["test-alert"],
      { env },
    );
    assert.deepEqual([code, stderr], [0, ""]);
  }
  const everything = { env: { ...env, NO_PROXY: "*", NODE_USE_ENV_PROXY: "1" } };
  assert.equal((await runClient(scratch, server, ["ls"], everything)).code, 0);
  const health = async (...flags) =>
    (await runServer(scratch, ["health", ...flags], everything)).code;
  const otherPort = new URL(deadEnd()).port;
  assert.deepEqual(
    [await health(), await health("--port", otherPort), await health("--data", "x")],
    [0, 1, 1],
  );
  assert.deepEqual([proxy.requests.length, hook.requests.length], [0, 2]);
});

Deno.test("the bucket and the webhook trust the system's authorities, and no others", async () => {
  using scratch = new Scratch();
  const issuer = await makeAuthority();
  const { cert, key } = await makeCertificate({ issuer });
  await using hook = listener({ cert, key });
  await using s3 = new S3StandIn({ cert, key });
  const bucket = ["--cold-store", "s3://backups", "--s3-endpoint", s3.url, "--key-file", "key"];
  {
    await using doubting = await startServer(scratch, { args: ["--alert-url", hook.url] });
    const { code, stderr } = await runClient(scratch, doubting, ["test-alert"]);
    assert.equal(code, 1);
    assert.match(stderr, /unknown authority.*SSL_CERT_FILE/s);
  }
  const refused = await runServer(scratch, bucket, { env: s3.env });
  assert.match(refused.stderr, /unknown authority.*SSL_CERT_FILE/s);
  const absent = { env: { ...s3.env, SSL_CERT_FILE: "absent.pem" } };
  assert.match((await runServer(scratch, bucket, absent)).stderr, /Cannot read.*SSL_CERT_FILE/s);

  const env = { ...s3.env, SSL_CERT_FILE: scratch.write("system.pem", issuer.cert) };
  const args = ["--alert-url", hook.url, ...bucket, ...COOLS_AT_ONCE];
  await using server = await startServer(scratch, { args, env });
  assert.equal((await runClient(scratch, server, ["test-alert"])).code, 0);
  await upload(server, "a", Buffer.from("a"));
  await untilAllIsCold(server);
});

Deno.test("a test alert goes out in the chosen format, and a refusal is told without the URL", async () => {
  using scratch = new Scratch();
  await using hook = listener({ status: 400 });
  const url = `${hook.url.replace("//", "//ann:s3cret@")}/s3cret`;
  const args = ["--alert-url", url, "--alert-format", "ntfy"];
  await using server = await startServer(scratch, { args });
  const { code, stderr } = await runClient(scratch, server, ["test-alert"]);
  assert.equal(code, 1);
  assert.match(stderr, /answered 400.*--alert-format ntfy/s);
  assert.doesNotMatch(stderr + server.stderr, /s3cret/);
  const [{ headers, body }, ...others] = hook.requests;
  assert.match(body, /^This is a test/);
  assert.deepEqual([headers.get("title"), headers.get("authorization"), others], [
    "Larder: test",
    `Basic ${btoa("ann:s3cret")}`,
    [],
  ]);
});

Deno.test("each format has the form that its service documents, and keeps a name as text", () => {
  const text = `<users/all> \`\`\` [a](b) ${"é".repeat(5000)}`;
  const bodyOf = (format) => ALERT_FORMATS[format]({ id: "1", type: "left-out", text }).body;
  assert.ok(Buffer.byteLength(bodyOf("ntfy")) <= 4096 && text.startsWith(bodyOf("ntfy")));
  const chat = JSON.parse(bodyOf("google-chat"));
  assert.deepEqual(Object.keys(chat), ["text"]);
  assert.ok(!chat.text.includes("<users/") && chat.text.split("```").length === 3);
  const { type, attachments: [{ contentType, content }] } = JSON.parse(bodyOf("teams"));
  assert.deepEqual([type, contentType, content.type, content.body[0].inlines[0].type], [
    "message",
    "application/vnd.microsoft.card.adaptive",
    "AdaptiveCard",
    "TextRun",
  ]);
});
