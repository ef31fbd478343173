/** The manual's drill of a lost disk, as it is written there, on a real tree. */
import assert from "node:assert/strict";
import { readFileSync, rmSync } from "node:fs";
import { statusOf } from "../e2e/stored.ts";
import { startServer } from "../support/processes.ts";
import { PROJECT, Running } from "../support/running.ts";
import { startMinio } from "../support/s3_services.ts";
import { Scratch, until } from "../support/scratch.ts";
import { assertIdentical, larder, LONG_PATIENCE_MS, run } from "./outside.ts";

const MAX_BYTES = 400e6;
const REMOTE = "pc/include";

const manual = readFileSync(`${PROJECT}/docs/mirrors.md`, "utf8");
const [recovery, trial, checks] = [
  ...manual.slice(manual.indexOf("## The server's disk is lost"))
    .matchAll(/```sh\n(.*?)```/gs),
].map(([, text]) => text);

function assertSmall(pid: number): void {
  const peak = 1024 * Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]);
  assert.ok(peak <= MAX_BYTES, `The server took ${peak} bytes.`);
}

for (const kind of ["a directory", "a real S3"]) {
  Deno.test(`/usr/include comes back from a mirror in ${kind}`, async (t) => {
    using scratch = new Scratch();
    await using minio = kind === "a real S3" ? await startMinio() : undefined;
    const MIRROR = minio ? "s3://backups/mirror" : scratch.path("usb disk");
    const env = minio &&
      { ...minio.env, LARDER_S3_ENDPOINT: minio.url, LARDER_KEY_FILE: scratch.path("key") };
    for (const [name, script] of [["larder-server", "server.ts"], ["larder", "client.ts"]]) {
      const timed = '[ "$1" = rebuild ] && t="time -f %M -o rebuild-peak"';
      const launcher =
        `#!/bin/sh\n${timed}\nexec $t "${Deno.execPath()}" run -A "${PROJECT}/${script}" "$@"\n`;
      Deno.chmodSync(scratch.write(`bin/${name}`, launcher), 0o755);
    }
    const PATH = `${scratch.path("bin")}:${Deno.env.get("PATH")}`;
    const shell = (script, more) =>
      new Running(scratch, "sh", ["-ec", script], {
        env: { ...env, PATH, MIRROR, REMOTE, ...more },
        timeoutMs: LONG_PATIENCE_MS,
      });
    // The last command takes the shell's place, so that stopping the one stops the other.
    const serve = (script, more) =>
      shell(script.replace(/^larder-server --data/m, "exec $&"), more);
    const assertRebuildWasSmall = () =>
      assert.ok(1024 * Number(readFileSync(scratch.path("rebuild-peak"), "utf8")) <= MAX_BYTES);

    await using server = await startServer(scratch, {
      args: ["--mirror", MIRROR, "--cold-after", "2s"],
      env,
    });
    const token = (await larder(scratch, server, "token", "add", "pc")).trim();
    await larder(
      scratch,
      { url: server.url, token },
      "sync",
      "/usr/include",
      "--as",
      REMOTE,
      "--once",
    );
    await until(async () => (await statusOf(server)).mirrors[0].behindSince === null, "the copy");

    await t.step("in a drill beside the running server", async () => {
      const TRIAL = scratch.path("trial");
      await using second = serve(trial, { TRIAL, PORT: "0" });
      const [, PORT] = await second.waitFor(/Listening on \S+:(\d+)\s/);
      const { code, stdout, stderr } = await shell(checks, { TRIAL, PORT }).finished();
      assert.equal(code, 0, stdout + stderr);
      await assertIdentical(scratch, "/usr/include", `${TRIAL}-restored`);
      assertRebuildWasSmall();
      assertSmall(second.pid);
      await larder(scratch, server, "verify");
      assertSmall(server.pid);
    });

    await t.step("after the disk is lost, to a device that has kept its token", async () => {
      await server.stop("SIGKILL");
      rmSync(server.data, { recursive: true });
      await using recovered = serve(recovery, { DATA: server.data, LARDER_PORT: "0" });
      const [, url] = await recovered.waitFor(/Listening on (\S+)\s/);
      await larder(scratch, { url, token }, "restore", REMOTE, "recovered");
      await assertIdentical(scratch, "/usr/include", scratch.path("recovered"));
      const summary = await larder(
        scratch,
        { url, token },
        "sync",
        "/usr/include",
        "--as",
        REMOTE,
        "--once",
        "--json",
      );
      assert.equal(JSON.parse(summary).files, 0);
      assertRebuildWasSmall();
      assertSmall(recovered.pid);
    });

    if (!minio) await run(scratch, "unzip", "-tq", `${MIRROR}/larder-mirror/*.zip`);
  });
}
