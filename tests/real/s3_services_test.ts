import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { parseBucketUrl } from "../../lib/server/mirrors/addresses.ts";
import { s3Backend } from "../../lib/store/backends/s3.ts";
import { statusOf } from "../e2e/stored.ts";
import { checkBackend } from "../support/backend_suite.ts";
import { startCeph } from "../support/ceph.ts";
import { runServer, startServer } from "../support/processes.ts";
import { PROJECT, Running } from "../support/running.ts";
import { CREDENTIALS, startMinio, startRclone } from "../support/s3_services.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { assertIdentical, larder, run } from "./outside.ts";

const manual = readFileSync(new URL("../../docs/s3.md", import.meta.url), "utf8");
const runbook = manual.slice(manual.indexOf("## The server's disk is lost"));
const [recovery, decryption] = [...runbook.matchAll(/```sh\n(.*?)```/gs)].map(([, text]) => text);

function untilOffSite(server) {
  return until(async () => {
    const { offSite, storage } = await statusOf(server);
    return offSite.behindSince === null && storage.hotBytes === 0;
  }, "all to be in the bucket");
}

for (
  const [name, start] of Object.entries({ Ceph: startCeph, MinIO: startMinio, rclone: startRclone })
) {
  Deno.test(`Larder works against the S3 of a real ${name}`, async (t) => {
    await using service = await start();
    await checkService(t, service);
  });
}

async function checkService(t, service) {
  using scratch = new Scratch();
  const backendAt = (url, credentials = CREDENTIALS) => {
    const address = { ...parseBucketUrl(url), endpoint: service.url, region: "us-east-1" };
    return s3Backend(address, () => credentials, new AbortController().signal);
  };
  const BUCKET = "s3://backups/my larder+1";
  const KEY = scratch.path("key");
  const env = { ...service.env, LARDER_S3_ENDPOINT: service.url };
  const args = ["--cold-store", BUCKET, "--key-file", KEY, "--cold-after", "2s"];
  const stored = async () => [...(await backendAt(BUCKET).list()).values()].reduce((a, b) => a + b);

  await t.step(
    "as a backend, with a listing of two pages",
    (t) => checkBackend(t, backendAt("s3://backups/suite (a+b)/é"), 1005),
  );

  await t.step("its refusals are understood", async () => {
    const wrong = { ...CREDENTIALS, secretAccessKey: "wrong" };
    await assert.rejects(backendAt(BUCKET, wrong).list(), { message: /secret key/ });
    await assert.rejects(backendAt("s3://absent").list(), { message: /no such bucket/ });
  });

  await using server = await startServer(scratch, { args, env });

  await t.step("/usr/include cools and is restored, in under 20 PUTs and 60 GETs", async () => {
    // The requests are the same for every service, and only Ceph logs them.
    const during = async (method, most, work) => {
      const before = await service.count?.(method);
      await work();
      if (!service.count) return;
      const requests = await service.count(method) - before;
      assert.ok(requests > 0 && requests < most, `${requests} times ${method}`);
    };
    // With two seconds, the count would grow with each second that the pass takes on this machine.
    await server.restart([...args, "--cold-after", "1h"]);
    await during("PUT", 20, async () => {
      await larder(scratch, server, "sync", "/usr/include", "--as", "pc/include", "--once");
      await server.restart();
      await untilOffSite(server);
    });
    await server.restart();
    await during("GET", 60, () => larder(scratch, server, "restore", "pc/include", "restored"));
    await assertIdentical(scratch, "/usr/include", scratch.path("restored"));
  });

  await t.step("pruning gives the bucket's space back", async () => {
    for (const seed of [1, 2]) {
      scratch.write("folder/noise", seededBytes(seed, 5_000_000));
      await larder(scratch, server, "sync", "folder", "--as", "pc/folder", "--once");
      await untilOffSite(server);
    }
    const before = await stored();
    await larder(scratch, server, "prune", "--keep", "all=0");
    await untilOffSite(server);
    assert.ok(before - await stored() > 4_900_000);
    await larder(scratch, server, "verify");
  });

  await t.step("the runbook recovers a lost disk, and clients send the rest", async () => {
    const token = (await larder(scratch, server, "token", "add", "pc")).trim();
    await server.restart([...args, "--cold-after", "1h"]);
    scratch.write("folder/only hot", "not in the bucket");
    await larder(scratch, server, "sync", "folder", "--as", "pc/folder", "--once");
    const second = await runServer(scratch, ["--data", "second", ...args], { env });
    assert.match(second.stderr, /belongs to another Larder server/);
    await server.stop();
    Deno.removeSync(server.data, { recursive: true });

    const launcher = `#!/bin/sh\nexec "${Deno.execPath()}" run -A "${PROJECT}/server.ts" "$@"\n`;
    Deno.chmodSync(scratch.write("bin/larder-server", launcher), 0o755);
    const PATH = `${scratch.path("bin")}:${Deno.env.get("PATH")}`;
    const shell = (script, more) =>
      new Running(scratch, "sh", ["-ec", script], { env: { ...env, PATH, KEY, ...more } });
    // The last command takes the shell's place, so that stopping the one stops the other.
    const script = recovery.replace(/^larder-server$/m, "exec $&");
    await using recovered = shell(script, { BUCKET, DATA: server.data, LARDER_PORT: "0" });
    const [, url] = await recovered.waitFor(/Listening on (\S+)/);
    assert.match(recovered.stdout, /only hot/);
    await larder(scratch, { url, token }, "restore", "pc/include", "recovered");
    await assertIdentical(scratch, "/usr/include", scratch.path("recovered"));
    await larder(scratch, { url, token }, "sync", "folder", "--as", "pc/folder", "--once");
    await larder(scratch, { url, token }, "diff", "folder", "--as", "pc/folder");

    const objects = await backendAt(BUCKET).list();
    const [name, size] = [...objects].find(([name]) => name.endsWith(".zip.enc"));
    const OBJECT = scratch.write("pack.zip.enc", await backendAt(BUCKET).get(name, 0, size));
    assert.equal((await shell(decryption, { OBJECT }).finished()).code, 0);
    await run(scratch, "unzip", "-tq", "pack.zip");
  });
}
