/** The paths for macOS, taken on Linux with stand-ins for its programs. */
import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { runClient, runServer, startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { statusOf } from "./stored.ts";

const preload = "tests/support/as_macos.ts";

/** Without `hardware`, the claim goes by the host name, as every claim of release 0.1 did. */
function syncAs(scratch, server, { host, hardware, state = "state" }, ...flags) {
  const answer = hardware ? `echo '  "IOPlatformUUID" = "${hardware}"'` : "exit 1";
  const env = { TEST_HOST: host, PATH: scratch.program("ioreg", answer), LARDER_STATE: state };
  return runClient(scratch, server, ["sync", "docs", "--once", ...flags], { preload, env });
}

Deno.test("a Mac keeps its backup when the network changes its name, and no other Mac gets it", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  scratch.write("docs/a", "a");
  const status = async (...args) => (await syncAs(scratch, server, ...args)).code;
  assert.equal(await status({ host: "home.local", hardware: "A" }), 0);
  assert.equal(await status({ host: "cafe.example", hardware: "A" }), 0);
  assert.deepEqual((await statusOf(server)).folders.map(({ path }) => path), ["home.local/docs"]);
  const same = ["--as", "home.local/docs"];
  assert.equal(await status({ host: "work", hardware: "A", state: "lost" }, ...same), 0);
  assert.equal(await status({ host: "home.local", hardware: "B", state: "other" }, ...same), 1);
});

Deno.test("a Mac's claim from release 0.1 stays its own, under the same name or a new one", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  scratch.write("docs/a", "a");
  const status = async (remote, mac) => (await syncAs(scratch, server, mac, "--as", remote)).code;
  const id = existsSync("/etc/machine-id") ? readFileSync("/etc/machine-id", "utf8").trim() : "";
  const source = scratch.path("docs");
  const owner = hash("sha256", `${id}\0home\0${source}`);
  for (const path of ["one", "two"]) {
    const body = JSON.stringify({ path, owner, host: "home", source });
    const headers = { "content-type": "application/json" };
    await (await server.fetch("/api/v1/passes/begin", { method: "POST", headers, body })).text();
    assert.equal(await status(path, { host: "home" }), 0);
  }
  assert.equal(await status("one", { host: "home", hardware: "A", state: "lost" }), 0);
  assert.equal(await status("two", { host: "other", hardware: "B", state: "other" }), 1);
  assert.equal(await status("two", { host: "cafe", hardware: "A" }), 0);
  assert.equal(await status("two", { host: "work", hardware: "A", state: "lost" }), 0);
});

Deno.test("a launchd agent starts only once the earlier one is gone, and asks for its grant", async () => {
  using scratch = new Scratch();
  // The earlier job lingers for three looks, and `bootstrap` fails while it does.
  const PATH = scratch.program(
    "launchctl",
    `case $1 in
      bootout) printf xxx > lingering ;;
      print) test -s lingering && truncate -s -1 lingering ;;
      bootstrap) test ! -s lingering ;;
    esac`,
  );
  const env = { PATH, LARDER_ALERT_URL: "http://127.0.0.1:1/a&b" };
  const { code, stderr } = await runServer(scratch, ["service", "--install"], { preload, env });
  assert.equal(code, 0, stderr);
  assert.match(stderr, /Full Disk Access/);
  assert.match(
    readFileSync(scratch.path("home/Library/LaunchAgents/larder-server.plist"), "utf8"),
    /EnvironmentVariables.*<key>LARDER_ALERT_URL<\/key><string>[^<]*a&amp;b</s,
  );
});
