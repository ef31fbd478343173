import assert from "node:assert/strict";
import { createPrivateKey, X509Certificate } from "node:crypto";
import { Buffer } from "node:buffer";
import { Connection } from "../../../../lib/client/remote/connection.ts";
import { readTlsFiles, type TlsSettings } from "../../../../lib/client/remote/tls/settings.ts";
import { isExposed } from "../../../../lib/client/remote/wire/transport.ts";
import { makeAuthority, makeCertificate } from "../../../support/certificates.ts";
import { Scratch, until } from "../../../support/scratch.ts";
import { standIn, TOKEN } from "./stand_in.ts";

const authority = await makeAuthority();
const issued = await makeCertificate({ issuer: authority });
const trusting = { authorities: [authority.cert] };
const pinning = { pin: new X509Certificate(issued.cert).fingerprint256 };

/** As patient as a watching client, so that a failure taken for a passing one would never end. */
function ask(url: string, tls: TlsSettings = {}): Promise<{ name: string }> {
  const connection = new Connection(
    () => ({ url, tls, token: TOKEN }),
    AbortSignal.timeout(20_000),
  );
  connection.retryForMs = "endless";
  return connection.json("/whoami");
}

Deno.test("each fault of a server's certificate has its own message and next step", async () => {
  const faults = [
    [await makeCertificate(), /unknown authority/, /--ca FILE.*larder login/],
    [await makeAuthority("Another"), /unknown authority/, /--ca FILE/],
    [await makeCertificate({ issuer: authority, expired: true }), /has expired/, /Renew/],
    [
      await makeCertificate({ issuer: authority, names: ["nas.test"] }),
      /wrong host name: it is for nas.test, not 127.0.0.1/,
      /subjectAltName/,
    ],
    [authority, /wrong host name: it is for no name/, /subjectAltName/],
  ] as const;
  for (const [{ cert, key }, message, hint] of faults) {
    await using server = await standIn({ cert, key });
    await assert.rejects(ask(server.url, trusting), { message, hint });
    assert.deepEqual(server.seen, []);
  }
});

Deno.test("the wrong scheme is named, either way round", async () => {
  await using secure = await standIn(issued);
  await using plain = await standIn();
  await assert.rejects(ask(secure.url.replace("https", "http")), { message: /an HTTPS port/ });
  await assert.rejects(ask(plain.url.replace("http", "https")), { message: /plain HTTP port/ });
});

for (const [how, trust] of Object.entries({ "an authority": trusting, "a pin": pinning })) {
  Deno.test(`with ${how}, a missing and a rejected client certificate are told apart`, async () => {
    await using server = await standIn({ ...issued, requestCert: true, ca: authority.cert });
    const as = ({ cert, key }: typeof issued) =>
      ask(server.url, { ...trust, identity: { cert, key } });
    await assert.rejects(ask(server.url, trust), { message: /certificate is required/ });
    await assert.rejects(as(await makeCertificate()), { message: /rejects the client cert/ });
    assert.equal((await as(await makeCertificate({ issuer: authority }))).name, "laptop");
  });

  Deno.test(`with ${how}, parallel requests are parallel connections`, async () => {
    await using server = await standIn(issued, async (_, response) => {
      await until(() => server.seen.length === 3, "all requests");
      response.writeHead(200, { "content-type": "application/json" }).end("{}");
    });
    await Promise.all([1, 2, 3].map(() => ask(server.url, trust)));
    assert.equal(new Set(server.seen.map(({ port }) => port)).size, 3);
  });
}

Deno.test("a pin refuses even a certificate that a trusted authority signed", async () => {
  await using server = await standIn(await makeCertificate({ issuer: authority }));
  await assert.rejects(ask(server.url, { ...trusting, ...pinning }), /another certificate/);
  assert.deepEqual(server.seen, []);
});

Deno.test("a proxy's own refusals are named as the proxy's", async () => {
  const refusals = [
    [401, "", /proxy.*HTTP 401/],
    [403, "", /proxy.*HTTP 403/],
    [413, "", /proxy.*too large/],
    [400, "The plain HTTP request was sent to HTTPS port", /an HTTPS port/],
    [400, "No required SSL certificate was sent", /certificate is required/],
  ] as const;
  for (const [status, text, message] of refusals) {
    await using proxy = await standIn(undefined, (_, response) => {
      response.writeHead(status).end(`<html>${text}</html>`);
    });
    await assert.rejects(ask(proxy.url), { message });
  }
});

Deno.test("only plain HTTP beyond loopback counts as exposed", () => {
  const safe = ["http://localhost:1", "http://127.0.0.2", "http://[::1]", "https://nas.test"];
  const exposed = ["http://nas.test", "http://192.0.2.1:9090", "http://127.0.0.1.nas.test"];
  assert.deepEqual([...safe, ...exposed].filter(isExposed), exposed);
});

Deno.test("PEM files are read as people save them, and bad ones are named", () => {
  using scratch = new Scratch();
  const read = (cert: string | Uint8Array, key: string) =>
    readTlsFiles({ cert: scratch.write("cert", cert), key: scratch.write("key", key) }).identity!;
  const mailed = `\uFEFFHere it is:\r\n${issued.cert.replace(/\n/g, " \r\n  ")}`;
  const identity = read(Buffer.from(mailed, "utf16le"), issued.key.replace(/\n/g, " "));
  assert.equal(new X509Certificate(identity.cert).fingerprint256, pinning.pin);
  assert.throws(() => read(issued.cert, authority.key), /does not belong/);
  assert.throws(() => read(issued.key, issued.key), /no certificate/);
  assert.throws(() => read(issued.cert, issued.cert), /no private key/);
  const locked = createPrivateKey(issued.key)
    .export({ type: "pkcs8", format: "pem", cipher: "aes-256-cbc", passphrase: "secret" });
  assert.throws(() => read(issued.cert, String(locked)), { hint: /LARDER_KEY_PASSWORD/ });
});
