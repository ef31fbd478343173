import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { existsSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { parseBucketUrl } from "../../../lib/server/mirrors/addresses.ts";
import { directoryBackend } from "../../../lib/store/backends/backend.ts";
import { folderBackend } from "../../../lib/store/backends/folder.ts";
import { s3Backend } from "../../../lib/store/backends/s3.ts";
import { urlOf } from "../../../lib/store/backends/s3_address.ts";
import { realDisk } from "../../../lib/system/disk.ts";
import { checkBackend } from "../../support/backend_suite.ts";
import { sealed } from "../../support/memory_bucket.ts";
import { deadEnd } from "../../support/processes.ts";
import { CREDENTIALS, s3Error, S3StandIn } from "../../support/s3_stand_in.ts";
import { Scratch, seededBytes } from "../../support/scratch.ts";

function backendAt(endpoint, url = "s3://backups/a b+c/d", credentials = CREDENTIALS) {
  const address = { ...parseBucketUrl(url), endpoint, region: "eu-west-1" };
  return s3Backend(address, () => credentials, new AbortController().signal);
}

Deno.test("the local disk is a backend", async (t) => {
  using scratch = new Scratch();
  await checkBackend(t, directoryBackend(realDisk(scratch.path())));
});

Deno.test("a mirror's folder is a backend, and no write makes that folder", async (t) => {
  using scratch = new Scratch();
  const backend = folderBackend(scratch.path(), new AbortController().signal);
  await assert.rejects(backend.put("early", new Uint8Array(1)), { code: "mirror" });
  assert.deepEqual([...Deno.readDirSync(scratch.path())], []);
  await backend.make();
  const leftover = scratch.write("larder-mirror/cut off.tmp", "purged bytes");
  await checkBackend(t, backend);
  assert.ok(!existsSync(leftover));
});

Deno.test("a bucket is a backend, whatever lies beside and below its prefix", async (t) => {
  await using s3 = new S3StandIn();
  for (const key of ["a b+c/d2/x", "a b+c/d/below/x"]) s3.objects.set(key, new Uint8Array(1));
  await checkBackend(t, backendAt(s3.url));
});

Deno.test("an encrypted bucket is a backend", async (t) => {
  await using s3 = new S3StandIn();
  await checkBackend(t, sealed(backendAt(s3.url), seededBytes(1, 32)));
});

Deno.test("a bucket is addressed by host name on AWS, and by path elsewhere", () => {
  const at = (url, more) => urlOf({ ...parseBucketUrl(url), region: "eu-west-1", ...more }, "o");
  assert.equal(at("s3://b/p q+/"), "https://b.s3.eu-west-1.amazonaws.com/p%20q%2B/o");
  assert.equal(at("s3://b.c"), "https://s3.eu-west-1.amazonaws.com/b.c/o");
  const endpoint = "http://s3.example.org:9000/";
  assert.equal(at("s3://b/p", { endpoint }), "http://s3.example.org:9000/b/p/o");
  assert.equal(at("s3://b/p", { endpoint, style: "virtual" }), "http://b.s3.example.org:9000/p/o");
  for (const url of ["b/p", "s3://", "s3://b/../p", "s3://b@host/p", "https://b/p"]) {
    assert.throws(() => parseBucketUrl(url), { code: "usage" }, url);
  }
});

Deno.test("a slow-down or a spoiled upload is tried again, with the session token", async () => {
  await using s3 = new S3StandIn();
  const backend = backendAt(s3.url, "s3://backups", { ...CREDENTIALS, sessionToken: "session" });
  s3.faults.push(() => s3Error(503, "SlowDown"), ({ body }) => void (body[0] ^= 1));
  await backend.put("o", Buffer.from("whole"));
  assert.equal(Buffer.from(s3.objects.get("o")).toString(), "whole");
  const tokens = s3.requests.map(({ headers }) => headers.get("x-amz-security-token"));
  assert.deepEqual(tokens, ["session", "session", "session"]);
});

Deno.test("each refusal names its cause, and none is taken for a damaged object", async () => {
  await using s3 = new S3StandIn();
  const region = { "x-amz-bucket-region": "us-west-2" };
  const cases = [
    [s3Error(403, "RequestTimeTooSkewed"), /clock.*its time is/s],
    [s3Error(301, "PermanentRedirect", "", region), /--s3-region us-west-2/],
    [
      s3Error(400, "AuthorizationHeaderMalformed", "<Region>sa-east-1</Region>"),
      /region sa-east-1/,
    ],
    [s3Error(403, "SignatureDoesNotMatch"), /secret key/],
    [s3Error(400, "ExpiredToken"), /session token has expired/],
    [s3Error(403, "AccessDenied"), /access is denied/],
    [s3Error(404, "NoSuchBucket"), /no such bucket/],
    [new Response("<h1>Not found</h1>", { status: 404 }), /--s3-endpoint/],
  ];
  for (const [response, pattern] of cases) {
    s3.faults.push(() => response);
    const error = await backendAt(s3.url).get("o", 0, 1).catch((error) => error);
    assert.equal(error.code, "cold-store");
    assert.match(`${error.message} ${error.hint}`, pattern);
  }
  assert.equal(s3.requests.length, cases.length);
  s3.faults.push(() => new Response("<html>Welcome</html>"));
  await assert.rejects(backendAt(s3.url).list(), { message: /not a listing/ });
  s3.outage = () => s3Error(503, "SlowDown");
  await Promise.all([
    assert.rejects(backendAt(s3.url).get("o", 0, 1), { code: "unavailable", message: /slow down/ }),
    assert.rejects(backendAt(deadEnd()).get("o", 0, 1), { code: "unavailable" }),
  ]);
});

Deno.test("a compressed answer is read whole, and a listing in doubt is refused", async () => {
  await using s3 = new S3StandIn();
  const backend = backendAt(s3.url, "s3://backups");
  const gzipped = (text, status = 200) => () =>
    new Response(gzipSync(text), { status, headers: { "content-encoding": "gzip" } });
  const listing = (items) => `<?xml version="1.0"?>\n<ListBucketResult>${items}</ListBucketResult>`;
  const item = (key) =>
    `<Contents><Key>${key}</Key><ETag>&quot;&#34;</ETag><Size>7</Size></Contents>`;
  const numbers = Array.from({ length: 998 }, (_, i) => `00${i}`);
  s3.faults.push(
    gzipped(listing([...numbers, "a&amp;&#98;", "<![CDATA[<c>]]>"].map(item).join(""))),
  );
  assert.deepEqual([...(await backend.list()).keys()], [...numbers, "a&b", "<c>"]);
  s3.faults.push(gzipped(`<Error>${" ".repeat(999)}<Code>NoSuchBucket</Code></Error>`, 404));
  await assert.rejects(backend.list(), { message: /no such bucket/ });
  for (
    const doubtful of [
      listing(item("a") + item("b")).slice(0, -19),
      listing(`<IsTruncated>true</IsTruncated>${item("a")}`),
      listing("<Contents><Key>a</Key></Contents>"),
    ]
  ) {
    s3.faults.push(() => new Response(doubtful));
    await assert.rejects(backend.list(), { message: /not a listing/ });
  }
});

Deno.test("a range counts by where it says that it begins, not by its status", async () => {
  await using s3 = new S3StandIn();
  const get = (status, range) => {
    const headers = range ? { "content-range": range } : {};
    s3.faults.push(() => new Response("cd", { status, headers }));
    return backendAt(s3.url).get("o", 2, 2);
  };
  assert.equal(Buffer.from(await get(200, "bytes 2-3/9")).toString(), "cd");
  await assert.rejects(get(200), { message: /does not serve ranges/ });
  await assert.rejects(get(206, "bytes 0-1/9"), { message: /does not serve ranges/ });
});
