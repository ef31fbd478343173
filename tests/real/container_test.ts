/** No Docker runs here, so the Dockerfile's own lines are carried out in a scratch folder. */
import assert from "node:assert/strict";
import { cpSync, readFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { PROJECT, Running } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { LONG_PATIENCE_MS } from "./outside.ts";

const dockerfile = readFileSync(join(PROJECT, "Dockerfile"), "utf8").replaceAll("\\\n", " ");
const instructions = (name) =>
  [...dockerfile.matchAll(new RegExp(`^${name} +(.*)`, "gm"))].map(([, rest]) => rest);
const commandOf = (name) => JSON.parse(/\[.*\]/.exec(instructions(name)[0])[0]);

async function build(scratch) {
  const app = scratch.mkdir("app");
  for (const words of instructions("COPY").map((line) => line.split(" "))) {
    const to = words.pop();
    for (const from of words) {
      const place = join(app, to.endsWith("/") ? basename(from) : to);
      cpSync(join(PROJECT, from), place, { recursive: true });
    }
  }
  const env = {
    ...Object.fromEntries(instructions("ENV")[0].split(" ").map((pair) => pair.split("="))),
    // The image's own places and addresses, which a test must not use.
    LARDER_DATA: scratch.path("data"),
    LARDER_HOST: "127.0.0.1",
    XDG_STATE_HOME: scratch.path("tmp"),
    DENO_DIR: scratch.path("deno-dir"),
    PATH: `${dirname(Deno.execPath())}:${Deno.env.get("PATH")}`,
  };
  const options = { cwd: app, env, timeoutMs: LONG_PATIENCE_MS };
  const [cache] = instructions("RUN")[0].split("&&");
  const { code, stderr } = await new Running(scratch, "sh", ["-c", cache], options).finished();
  assert.equal(code, 0, stderr);
  return options;
}

Deno.test("the container's server works with only the image's files and flags", async (t) => {
  using scratch = new Scratch();
  const image = await build(scratch);
  const [deno, ...entrypoint] = commandOf("ENTRYPOINT");

  await t.step("it passes the smoke test", async () => {
    const server = ["env", "-C", image.cwd, `DENO_DIR=${image.env.DENO_DIR}`, Deno.execPath()];
    const client = [Deno.execPath(), "run", "-A", join(PROJECT, "client.ts")];
    const args = [[...server, ...entrypoint], client].map((words) => JSON.stringify(words));
    const options = { timeoutMs: LONG_PATIENCE_MS };
    const { code, stderr } = await Running.script(scratch, "scripts/smoke.ts", args, options)
      .finished();
    assert.equal(code, 0, stderr);
  });

  for (const flags of [[], ["--tls-self-signed"]]) {
    await t.step(`the health check finds a port given as a flag ${flags}`, async () => {
      const [checker, ...check] = commandOf("HEALTHCHECK");
      // In place of 9090, so that a check which goes by the variable meets nobody.
      const options = { ...image, env: { ...image.env, LARDER_PORT: "1" } };
      const health = () => new Running(scratch, checker, check, options).finished();
      await using server = new Running(
        scratch,
        deno,
        [...entrypoint, "--port", "0", ...flags],
        options,
      );
      await server.waitFor(/Listening/);
      const { code, stderr } = await health();
      assert.equal(code, 0, stderr);
      await server.stop();
      assert.equal((await health()).code, 1);
    });
  }
});
