import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import tls from "node:tls";
import { KiB, MiB } from "../../lib/core/limits.ts";
import { streamedBody } from "../../lib/server/http/streamed_body.ts";
import { listenWithTls } from "../../lib/server/listener.ts";
import type { Answer } from "../../lib/server/route.ts";
import { readCredentials } from "../../lib/server/tls/credentials.ts";
import { type Issued, makeAuthority, makeCertificate } from "../support/certificates.ts";
import { seededBytes } from "../support/scratch.ts";

const authority = await makeAuthority();
const own = await makeCertificate({ issuer: authority });
const describe: Answer = ({ url }, peer) => Promise.resolve(Response.json({ url, ...peer }));

function open(answer: Answer, { mutual = false, stallMs = 60_000 } = {}) {
  const credentials = readCredentials({
    tlsCert: { text: own.cert + own.key },
    tlsClientCa: mutual ? { text: authority.cert } : undefined,
  });
  return listenWithTls({ host: "127.0.0.1", port: 0, stallMs }, credentials, answer, () => {});
}

function clientOf(identity?: Issued): Deno.HttpClient {
  const { cert, key } = identity ?? {};
  return Deno.createHttpClient({ caCerts: [authority.cert], cert, key });
}

Deno.test("a route learns the peer and an https URL, and plain HTTP is told to use it", async () => {
  await using listener = await open(describe);
  using client = clientOf();
  const url = `${listener.url}/a?b`;
  const peer = await (await fetch(url, { client })).json();
  assert.deepEqual(peer, { url, address: "127.0.0.1", isTls: true });
  const plain = await fetch(`${listener.url.replace("https", "http")}/health`);
  assert.deepEqual([plain.status, (await plain.json()).code], [400, "https-required"]);
});

Deno.test("only a valid certificate of the authority gets in, under its common name", async () => {
  await using listener = await open(describe, { mutual: true });
  using client = clientOf(await makeCertificate({ issuer: authority, commonName: "laptop" }));
  for (let connection = 0; connection < 3; connection++) {
    const answer = await fetch(listener.url, { client, headers: { connection: "close" } });
    assert.equal((await answer.json()).certificateName, "laptop");
  }
  const refused = [
    undefined,
    await makeCertificate({ commonName: "laptop" }),
    await makeCertificate({ issuer: await makeAuthority(), commonName: "laptop" }),
    await makeCertificate({ issuer: authority, expired: true }),
  ];
  for (const identity of refused) {
    using client = clientOf(identity);
    for (const _ of ["first", "resumed"]) await assert.rejects(fetch(listener.url, { client }));
  }
  for (const [path, status] of [["/health", 200], ["/list", 400]] as const) {
    const plain = await fetch(listener.url.replace("https", "http") + path);
    await plain.body?.cancel();
    assert.equal(plain.status, status);
  }
});

Deno.test("a stop lets an upload and its long answer finish unchanged", async () => {
  const bytes = seededBytes(1, 12 * MiB);
  const began = Promise.withResolvers<void>();
  const listener = await open(async (request) => {
    began.resolve();
    const body = await request.bytes();
    return new Response(
      await streamedBody(async function* () {
        yield body;
      }()),
    );
  });
  using client = clientOf();
  const echo = fetch(listener.url, { client, method: "POST", body: bytes }).then((r) => r.bytes());
  await began.promise;
  await listener[Symbol.asyncDispose]();
  assert.equal(Buffer.compare(await echo, bytes), 0);
});

Deno.test("an answer that breaks off does not look whole", async () => {
  async function* breaking(): AsyncGenerator<Uint8Array> {
    yield new Uint8Array(600 * KiB);
    throw new Error("damaged");
  }
  await using listener = await open(async () => new Response(await streamedBody(breaking())));
  using client = clientOf();
  await assert.rejects(fetch(listener.url, { client }).then((answer) => answer.bytes()));
});

Deno.test("silence, half a handshake and half a header time out; a slow answer does not", async () => {
  const others = Promise.withResolvers<void>();
  await using listener = await open(
    () => others.promise.then(() => new Response("late")),
    { stallMs: 700 },
  );
  const where = { host: "127.0.0.1", port: Number(new URL(listener.url).port), ca: authority.cert };
  const slow = tls.connect(where);
  await once(slow, "secureConnect");
  slow.write("GET / HTTP/1.1\r\nHost: localhost\r\n\r\nGET / HT");
  const sockets = [connect(where), connect(where), tls.connect(where)];
  sockets[1].write(new Uint8Array([0x16, 3, 1]));
  sockets[2].write("GET / HTTP/1.1\r\nHo");
  await Promise.all(
    sockets.map((socket) =>
      new Promise((closed) => socket.on("error", () => {}).once("close", closed).resume())
    ),
  );
  others.resolve();
  assert.match(await text(slow), /^HTTP\/1.1 200 .*late$/s);
});
