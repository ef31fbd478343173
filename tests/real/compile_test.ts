import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { PROJECT, Running } from "../support/running.ts";
import { Scratch } from "../support/scratch.ts";
import { LONG_PATIENCE_MS, run } from "./outside.ts";

const TARGET = Deno.build.arch === "aarch64" ? "linux-arm64" : "linux-x64";

function compile(scratch, runtime) {
  const options = { env: { DENORT_BIN: runtime }, timeoutMs: LONG_PATIENCE_MS };
  const args = ["--target", TARGET, "--output", "dist"];
  return Running.script(scratch, "scripts/compile/main.ts", args, options).finished();
}

/** The part after the runtime, with a margin. As text, which is much faster to search. */
function embeddedIn(executable) {
  const start = Deno.statSync(Deno.execPath()).size - 2 ** 20;
  const text = readFileSync(executable).toString("latin1", start);
  return { includes: (bytes) => text.includes(bytes.toString("latin1")) };
}

function filesIn(folder) {
  return readdirSync(join(PROJECT, folder), { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
}

// Deno itself stands in for the runtime. The result does not run, but it has all that is embedded.
Deno.test("each executable embeds its workers and assets, and the client no server code", async () => {
  using scratch = new Scratch();
  const { code, stderr } = await compile(scratch, Deno.execPath());
  assert.equal(code, 0, stderr);
  await run(scratch, "sh", "-c", "cd dist && sha256sum --check --strict SHA256SUMS");
  const [server, client] = ["larder-server", "larder"]
    .map((name) => embeddedIn(scratch.path(`dist/${name}-${TARGET}`)));
  assert.ok(client.includes(readFileSync(join(PROJECT, "client.ts"))));

  const unimported = filesIn("lib").filter((path) => /_worker\.ts$|\/assets\//.test(path));
  assert.ok(unimported.length > 0);
  for (const path of unimported) {
    const owner = path.includes("/lib/client/") ? client : server;
    assert.ok(owner.includes(readFileSync(path)), `${path} is not embedded`);
  }
  for (const path of ["lib/store", "lib/server", "lib/web"].flatMap(filesIn)) {
    assert.ok(!client.includes(readFileSync(path)), `the client holds ${path}`);
  }
  const ofFastCheck = "Property failed after";
  for (const executable of [server, client]) assert.ok(!executable.includes(ofFastCheck));
});

Deno.test("without the runtime, compiling fails with its cause and leaves nothing", async () => {
  using scratch = new Scratch();
  const { code, stderr } = await compile(scratch, scratch.path("no-denort"));
  assert.equal(code, 1);
  assert.match(stderr, /Cannot get the runtime/);
  assert.deepEqual(readdirSync(scratch.path("dist")), []);
});
