import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { credentialSource } from "../../lib/server/mirrors/credentials.ts";
import { Scratch } from "../support/scratch.ts";

Deno.test("credentials come from the variables or a named file, which may be renewed", () => {
  using scratch = new Scratch();
  const keys = (id) => `aws_access_key_id = ${id}\r\naws_secret_access_key = s/+=\r\n`;
  const text = `\uFEFF[default]\r\n${keys("a")}[work]\r\n${keys("b")}`;
  const file = scratch.write("credentials", Buffer.from(text, "utf16le"));
  const variables = { AWS_ACCESS_KEY_ID: "v", AWS_SECRET_ACCESS_KEY: "s" };
  assert.equal(credentialSource(variables)().accessKeyId, "v");
  assert.equal(credentialSource({ AWS_PROFILE: "work" }, file)().accessKeyId, "b");
  const source = credentialSource(variables, file);
  assert.deepEqual(source(), {
    accessKeyId: "a",
    secretAccessKey: "s/+=",
    sessionToken: undefined,
  });
  scratch.write("credentials", `${keys("c")}export AWS_SESSION_TOKEN="t"`);
  assert.equal(source().sessionToken, "t");
  assert.throws(() => credentialSource({}), { hint: /AWS_ACCESS_KEY_ID/ });
});
