import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createPrivateKey, X509Certificate } from "node:crypto";
import { hostname } from "node:os";
import { Command } from "commander";
import { addServerFlags, resolveSettings } from "../../lib/server/flags.ts";
import { warningsAbout } from "../../lib/server/tls/certificate.ts";
import { readCredentials } from "../../lib/server/tls/credentials.ts";
import { keepSelfSigned } from "../../lib/server/tls/self_signed.ts";
import { makeAuthority, makeCertificate } from "../support/certificates.ts";
import { Scratch } from "../support/scratch.ts";

const authority = await makeAuthority();
const { cert, key } = await makeCertificate({ issuer: authority });

function read(variables: Record<string, string>) {
  const command = addServerFlags(new Command()).parse([], { from: "user" });
  const settings = resolveSettings(command, { LARDER_TLS_CERT: cert, ...variables });
  return readCredentials({ ...settings, tlsCert: settings.tlsCert! });
}

Deno.test("PEM is read from text with any line breaks and from UTF-16, leaf first", () => {
  using scratch = new Scratch();
  const forms = [
    ...["\n", "\r\n", "\\n", " "].map((mark) => (pem: string) => pem.replaceAll("\n", mark)),
    (pem: string) => scratch.write(`${pem.length}.pem`, Buffer.from(`\uFEFF${pem}`, "utf16le")),
  ];
  for (const form of forms) {
    const got = read({ LARDER_TLS_CERT: form(authority.cert + cert), LARDER_TLS_KEY: form(key) });
    assert.deepEqual([got.chain, got.key], [cert + authority.cert, key]);
  }
});

Deno.test("a key with a password opens with that password alone", () => {
  using scratch = new Scratch();
  const LARDER_TLS_KEY_PASSWORD_FILE = scratch.write("password", "open sesame\r\n");
  for (const type of ["pkcs8", "sec1"] as const) {
    const lock = { type, format: "pem", cipher: "aes-256-cbc", passphrase: "open sesame" } as const;
    const LARDER_TLS_KEY = String(createPrivateKey(key).export(lock));
    assert.ok(read({ LARDER_TLS_KEY, LARDER_TLS_KEY_PASSWORD: "open sesame" }).key);
    assert.ok(read({ LARDER_TLS_KEY, LARDER_TLS_KEY_PASSWORD_FILE }).key);
    assert.throws(() => read({ LARDER_TLS_KEY }), /has a password/);
    assert.throws(() => read({ LARDER_TLS_KEY, LARDER_TLS_KEY_PASSWORD: "x" }), /does not open/);
  }
});

Deno.test("a bad key is refused with its cause and without its text", () => {
  const lines = key.trim().split("\n");
  const cases: [string, RegExp][] = [
    [authority.key, /does not match/],
    [key.slice(0, 150), /cut off/],
    [cert, /no private key/],
    [lines.slice(1, -1).join(""), /no private key/],
    [btoa(key), /no private key/],
    [lines.toSpliced(1, 1).join("\n"), /damaged/],
  ];
  for (const [LARDER_TLS_KEY, cause] of cases) {
    assert.throws(() => read({ LARDER_TLS_KEY }), ({ message }: Error) => {
      assert.doesNotMatch(message, /[\w+/]{20}/);
      return cause.test(message);
    });
  }
  assert.throws(() => read({ LARDER_TLS_SELF_SIGNED: "1" }), /makes its own/);
  assert.throws(() => read({ LARDER_TLS_CERT: "", LARDER_TLS_CLIENT_CA: cert }), /needs a cert/);
});

Deno.test("an expired certificate gets a warning, and a good one none", async () => {
  const expired = new X509Certificate((await makeCertificate({ expired: true })).cert);
  assert.match(warningsAbout(expired).join(), /expired on/);
  assert.deepEqual(warningsAbout(new X509Certificate(cert)), []);
});

Deno.test("the self-signed certificate is replaced only for a new name, with its key", async () => {
  using scratch = new Scratch();
  const data = scratch.mkdir("data");
  const keep = async (...hosts: string[]) =>
    readCredentials(await keepSelfSigned(data, hosts, () => {}));
  const first = await keep("0.0.0.0");
  assert.ok(first.leaf.checkHost("localhost") && first.leaf.checkIP("::1"));
  assert.ok(first.leaf.checkHost(`${hostname().split(".")[0]}.local`));
  assert.equal((await keep("127.0.0.1")).chain, first.chain);
  const later = await keep("backup.example");
  assert.ok(later.leaf.checkHost("backup.example"));
  assert.deepEqual([later.key, later.leaf.subject], [first.key, first.leaf.subject]);
});
