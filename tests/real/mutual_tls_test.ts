import assert from "node:assert/strict";
import { runClient, Running, startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { doMainJob, makeCertificate } from "./main_job.ts";
import { larder } from "./outside.ts";

Deno.test("a device backs up with its certificate alone, until its token is revoked", async () => {
  using scratch = new Scratch();
  const { cert: ca } = await makeCertificate(scratch, "ca");
  const { cert, key } = await makeCertificate(scratch, "server", "ca");
  for (const name of ["laptop", "admin", "stranger"]) await makeCertificate(scratch, name, "ca");
  await makeCertificate(scratch, "other-ca");
  await makeCertificate(scratch, "outsider", "other-ca");
  const args = ["--tls-cert", cert, "--tls-key", key, "--tls-client-ca", ca];
  await using server = await startServer(scratch, { args });
  const { url } = server;

  const identity = (name: string) => ["--cert", `${name}.crt`, "--key", `${name}.key`];
  const admin = (...args: string[]) =>
    larder(scratch, { url }, ...args, "--ca", ca, ...identity("admin"));
  async function status(path: string, ...flags: string[]): Promise<string> {
    const args = ["-s", "-o", "answer", "-w", "%{http_code}", "--cacert", ca, ...flags, url + path];
    return (await new Running(scratch, "curl", args).finished()).stdout;
  }

  await admin("token", "add", "laptop");
  await doMainJob(scratch, { url }, {
    client: ["--ca", ca, ...identity("laptop")],
    curl: ["--cacert", ca, ...identity("laptop")],
  });

  assert.equal(await status("/list/laptop", ...identity("laptop")), "200");
  assert.equal(await status("/list/office", ...identity("laptop")), "403");
  assert.equal(await status("/list/laptop", ...identity("stranger")), "401");
  assert.equal(await status("/health", ...identity("outsider")), "000");
  assert.equal(await status("/health"), "000");
  const named = (host: string) =>
    status("/list/laptop", ...identity("laptop"), "-H", host, "-H", "Authorization: Bearer x");
  assert.equal(await named("Host: nas.example"), "200");
  assert.equal(await named("Host: other.example"), "403");
  const bare = await runClient(scratch, server, ["ls", "--ca", ca]);
  assert.equal(bare.code, 1);
  assert.match(bare.stderr, /certificate is required/);
  const foreign = await runClient(scratch, { url }, ["ls", "--ca", ca, ...identity("outsider")]);
  assert.match(foreign.stderr, /rejects the client certificate/);

  await admin("token", "revoke", "laptop");
  const revoked = await runClient(scratch, { url }, ["ls", "--ca", ca, ...identity("laptop")]);
  assert.match(revoked.stderr, /certificate names .laptop./);
  assert.equal(await status("/list/laptop", ...identity("laptop")), "401");
});
