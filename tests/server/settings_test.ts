import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Command } from "commander";
import { addServerFlags, resolveSettings } from "../../lib/server/flags.ts";
import type { Settings } from "../../lib/server/settings.ts";
import { Scratch } from "../support/scratch.ts";

function settingsOf(args: string[], variables: Record<string, string> = {}): Settings {
  const command = addServerFlags(new Command().exitOverride());
  return resolveSettings(command.parse(args, { from: "user" }), variables);
}

Deno.test("with nothing set, the server asks for a token on loopback port 9090", () => {
  const { data: _, ...settings } = settingsOf([]);
  const given = Object.entries(settings).filter(([, value]) => value !== undefined);
  assert.deepEqual(Object.fromEntries(given), {
    host: "127.0.0.1",
    port: 9090,
    noAuth: false,
    coldAfter: 600_000,
    silentAfter: 259_200_000,
    alertFormat: "json",
    maxFileSize: 2 ** 44,
    mirrorGrace: 604_800_000,
    scrubBudget: 2 ** 30,
  });
});

Deno.test("a flag beats a variable, which beats the config file", () => {
  using scratch = new Scratch();
  const file = scratch.write("c.json", '{"port": 1, "cold-after": "1s", "maxFileSize": 1000}');
  const { port, coldAfter, maxFileSize } = settingsOf(["--port", "3"], {
    LARDER_CONFIG: file,
    LARDER_PORT: "2",
    LARDER_COLD_AFTER: "2s",
    LARDER_MAX_FILE_SIZE: "",
  });
  assert.deepEqual([port, coldAfter, maxFileSize], [3, 2000, 1000]);
});

Deno.test("a switch is set by its flag, its variable or its key", () => {
  using scratch = new Scratch();
  const config = ["--config", scratch.write("c.json", '{"no-auth": true}')];
  assert.equal(settingsOf(["--no-auth"], { LARDER_NO_AUTH: "0" }).noAuth, true);
  assert.equal(settingsOf([], { LARDER_NO_AUTH: "1" }).noAuth, true);
  assert.equal(settingsOf(config).noAuth, true);
  assert.equal(settingsOf(config, { LARDER_NO_AUTH: "false" }).noAuth, false);
});

Deno.test("a subcommand sees the flags of its program", () => {
  const program = addServerFlags(new Command().exitOverride());
  const subcommand = program.command("other").action(() => {});
  program.parse(["other", "--port", "7"], { from: "user" });
  assert.equal(resolveSettings(subcommand, {}).port, 7);
});

Deno.test("a config file may have comments, a BOM, CRLF or UTF-16, and paths start beside it", () => {
  using scratch = new Scratch();
  const text = '\uFEFF{\r\n  // where\r\n  "data": "größe//b", /* port */ "port": 81,\r\n}\r\n';
  for (const encoding of ["utf8", "utf16le"] as const) {
    const file = scratch.write("etc/c.jsonc", Buffer.from(text, encoding));
    const { data, port } = settingsOf(["--config", file]);
    assert.deepEqual([data, port], [scratch.path("etc", "größe", "b"), 81]);
  }
});

Deno.test("a wrong config file is refused with the place and the cause", () => {
  using scratch = new Scratch();
  const cases: [string, RegExp, RegExp][] = [
    ['{\n"prot": 1}', /Line 2 .*unknown key "prot"/, /Did you mean "port"\?/],
    ['{"__proto__": 1}', /unknown key "__proto__"/, /^The keys are: data, host/],
    ['{"cold-after": "1s",\n\n"coldAfter": "2s"}', /Line 3 .*twice/, /Keep one/],
    ['{"port": 1\n"host": "a"}', /Line 2 .*comma expected/, /commas/],
    ['{"data": "C:\\Users"}', /not JSON/, /backslash/],
    ["[]", /not an object/, /like/],
    ['{"data": null}', /"data" has no usable value/, /text/],
    ['{"port": 70000}', /"port" in .*c\.json.*"70000" is not a port/, /65535/],
  ];
  for (const [text, message, hint] of cases) {
    const file = scratch.write("c.json", text);
    assert.throws(() => settingsOf(["--config", file]), { code: "usage", message, hint });
  }
  assert.throws(() => settingsOf(["--config", scratch.path("none")]), /Cannot read the config/);
});

Deno.test("a wrong value is refused with the flag or variable that gave it", () => {
  assert.throws(() => settingsOf(["--port", "80a"]), { code: "usage", message: /^--port: / });
  assert.throws(() => settingsOf(["--data", ""]), /--data: The value is empty/);
  assert.throws(() => settingsOf([], { LARDER_COLD_AFTER: "5" }), /LARDER_COLD_AFTER: "5"/);
  assert.throws(() => settingsOf([], { LARDER_NO_AUTH: "maybe" }), /LARDER_NO_AUTH: "maybe"/);
});

Deno.test("--no-auth is only for a loopback host", () => {
  for (const host of ["127.0.0.1", "127.8.0.1", "localhost", "::1", "[::1]"]) {
    assert.equal(settingsOf(["--no-auth", "--host", host]).noAuth, true);
  }
  for (const host of ["0.0.0.0", "::", "192.0.2.1", "127.example.com", "localhost.example.com"]) {
    assert.throws(() => settingsOf(["--no-auth", "--host", host]), { hint: /loopback/ });
  }
});

Deno.test("mirrors come from repeated flags, a variable with commas, or a list in the config file", () => {
  using scratch = new Scratch();
  const expected = [scratch.path("a,b"), { bucket: "b", prefix: "p/" }];
  const config = (
    value,
  ) => ["--config", scratch.write("c.json", JSON.stringify({ mirror: value }))];
  assert.deepEqual(settingsOf(["--mirror", expected[0], "--mirror=s3://b/p"]).mirrors, expected);
  assert.deepEqual(settingsOf([], { LARDER_MIRROR: `${expected[0]}, s3://b/p` }).mirrors, expected);
  assert.deepEqual(settingsOf(config(["a,b", "s3://b/p"])).mirrors, expected);
  assert.deepEqual(settingsOf(config("a,b")).mirrors, expected.slice(0, 1));
  assert.throws(() => settingsOf(config([["a"]])), /no usable value/);
});
