import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { existsSync } from "node:fs";
import { standIn, TOKEN } from "../client/remote/tls/stand_in.ts";
import { makeAuthority, makeCertificate } from "../support/certificates.ts";
import { runClient, type RunOptions, startServer } from "../support/processes.ts";
import { Scratch, seededBytes } from "../support/scratch.ts";

const fingerprintOf = ({ cert }: { cert: string }) => new X509Certificate(cert).fingerprint256;

function larder(scratch: Scratch, args: string[], options: RunOptions = {}) {
  const env = { LARDER_STATE: scratch.path("state"), ...options.env };
  return runClient(scratch, undefined, args, { ...options, env });
}

/** Leaves the client to its saved login, which must exist. */
function loggedIn(scratch: Scratch, args: string[]) {
  assert.ok(existsSync(scratch.path("state/login.json")));
  return larder(scratch, args, { env: { LARDER_SERVER: undefined } });
}

Deno.test("login pins a certificate before any token is sent, and holds to it", async () => {
  using scratch = new Scratch();
  const first = await makeCertificate({ names: ["nas.test"] });
  await using server = await standIn(first);
  const login = ["login", `${server.url}/backup/`];
  const file = scratch.path("state/login.json");

  const unanswered = await larder(scratch, login, { env: { LARDER_TOKEN: TOKEN } });
  assert.equal(unanswered.code, 1);
  assert.ok(unanswered.stderr.includes(fingerprintOf(first)), unanswered.stderr);
  assert.deepEqual(server.seen, []);

  const wrong = await larder(scratch, login, { stdin: "yes\nanother-token\n" });
  assert.match(wrong.stderr, /does not accept the token in standard input/);
  assert.ok(!existsSync(file));

  const accepted = await larder(scratch, login, { stdin: `${TOKEN}\r\nyes` });
  assert.match(accepted.stdout, /as laptop: role backup/, accepted.stderr);
  assert.equal(server.seen.at(-1)!.path, "/backup/api/v1/whoami");
  if (Deno.build.os !== "windows") assert.equal(Deno.statSync(file).mode! & 0o777, 0o600);

  await using other = await standIn();
  await loggedIn(scratch, ["status", "--server", other.url]);
  assert.deepEqual(other.seen.map(({ authorization }) => authorization), [undefined]);

  await server.close();
  const second = await makeCertificate();
  await using changed = await standIn(second, undefined, server.port);
  const refused = await loggedIn(scratch, ["status"]);
  assert.equal(refused.code, 1);
  assert.match(refused.stderr, RegExp(`${fingerprintOf(first)}.*${fingerprintOf(second)}`));
  assert.deepEqual(changed.seen, []);

  assert.match((await larder(scratch, ["logout"])).stdout, /Logged out/);
  assert.ok(!existsSync(file));
});

Deno.test("the system's roots are trusted", async () => {
  using scratch = new Scratch();
  const issuer = await makeAuthority();
  await using server = await standIn(await makeCertificate({ issuer }));
  const env = { LARDER_TOKEN: TOKEN, SSL_CERT_FILE: scratch.write("roots.pem", issuer.cert) };
  const { code, stderr } = await larder(scratch, ["login", server.url], { env });
  assert.deepEqual({ code, stderr }, { code: 0, stderr: "" });
});

Deno.test("after a login with --fingerprint, a file goes there and back with no flags", async () => {
  using scratch = new Scratch();
  using elsewhere = new Scratch();
  const own = await makeCertificate();
  const args = [
    "--tls-cert",
    elsewhere.write("c", own.cert),
    "--tls-key",
    elsewhere.write("k", own.key),
  ];
  await using server = await startServer(elsewhere, { args });
  const fingerprint = fingerprintOf(own).replaceAll(":", "").toLowerCase();
  const login = ["login", server.url, "--fingerprint", fingerprint];
  assert.equal((await larder(scratch, login, { stdin: server.token })).stderr, "");
  const bytes = seededBytes(1, 6_000_000);
  assert.equal((await loggedIn(scratch, ["put", scratch.write("a.bin", bytes)])).code, 0);
  assert.equal((await loggedIn(scratch, ["get", "a.bin", "b.bin"])).code, 0);
  assert.deepEqual(Deno.readFileSync(scratch.path("b.bin")), bytes);
  assert.match((await runClient(elsewhere, undefined, ["ls"])).stdout, /a\.bin/);
});

Deno.test("a local server is trusted by what it announces, with no root and no local name", async () => {
  using scratch = new Scratch();
  const { cert, key } = await makeCertificate({
    issuer: await makeAuthority(),
    names: ["nas.test"],
  });
  await using _server = await startServer(scratch, {
    args: ["--tls-cert", scratch.write("pem", cert + key)],
  });
  const { code, stderr } = await runClient(scratch, undefined, ["status"]);
  assert.equal(code, 0, stderr);
});
