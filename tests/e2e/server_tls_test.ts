import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { makeCertificate } from "../support/certificates.ts";
import { runClient, Running, startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";

async function health(url: string, trusted: string): Promise<unknown> {
  using client = Deno.createHttpClient({ caCerts: [trusted] });
  return (await (await fetch(`${url}/health`, { client })).json()).status;
}

Deno.test("a renewal is taken up once it is whole, in the middle of an upload", async () => {
  using scratch = new Scratch();
  const [old, renewed] = [await makeCertificate(), await makeCertificate({ commonName: "new" })];
  const args = [
    ...["--tls-cert", scratch.write("cert.pem", old.cert)],
    ...["--tls-key", scratch.write("key.pem", old.key)],
  ];
  await using server = await startServer(scratch, { args });
  using client = Deno.createHttpClient({ caCerts: [old.cert] });
  const { readable, writable } = new TextEncoderStream();
  const headers = { "content-type": "multipart/form-data; boundary=b" };
  const upload = server.fetch("/upload", { client, method: "POST", headers, body: readable });
  const writer = writable.getWriter();
  await writer.write('--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\nbe');

  scratch.write("cert.pem", renewed.cert);
  await server.waitFor(/Keeping the old TLS certificate.*does not match/);
  assert.equal(await health(server.url, old.cert), "ok");
  scratch.write("key.pem", renewed.key);
  await server.waitFor(/Took up the changed TLS files/);
  assert.equal(await health(server.url, renewed.cert), "ok");

  await writer.write("fore\r\n--b--\r\n");
  await writer.close();
  await (await upload).text();
  using later = Deno.createHttpClient({ caCerts: [renewed.cert] });
  assert.equal(await (await server.fetch("/download/a", { client: later })).text(), "before");
  assert.equal(await server.stop(), 0);
});

Deno.test("start works with a self-signed certificate, which a restart keeps", async () => {
  using scratch = new Scratch();
  scratch.write("in/a.txt", "hello");
  const args = ["in", "--data", "data", "--port", "0", "--tls-self-signed"];
  await using running = Running.script(scratch, "scripts/start.ts", args);
  const [, remote] = await running.waitFor(/Backed up "(.+?)": 1 new/);
  const restored = await runClient(scratch, undefined, ["restore", remote, "out"]);
  assert.equal(restored.code, 0, restored.stderr);
  assert.equal(await running.stop("SIGINT"), 0);
  const pem = Deno.readTextFileSync(scratch.path("data/tls-cert.pem"));
  assert.ok(running.stdout.includes(`fingerprint: ${new X509Certificate(pem).fingerprint256}\n`));

  await using server = await startServer(scratch, { args: ["--tls-self-signed"] });
  assert.equal(await health(server.url, pem), "ok");
  assert.equal(Deno.readTextFileSync(scratch.path("data/tls-cert.pem")), pem);
});
