/** The second promise: what a release stored opens whole, even as a kill left it. */
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { assertServes, COOLS_AT_ONCE, statusOf, untilAllIsCold } from "../../e2e/stored.ts";
import {
  jsonLines,
  runClient,
  runServer,
  spawnClient,
  startServer,
} from "../../support/processes.ts";
import { S3StandIn } from "../../support/s3_stand_in.ts";
import { Scratch, seededBytes, until } from "../../support/scratch.ts";
import { assertSameTree } from "../../support/trees.ts";
import { tusClient } from "../../support/tus.ts";
import { MiB, writeBigFile } from "../outside.ts";
import { checkOut, RELEASES } from "./checkouts.ts";

const SYNC = ["sync", "docs", "--as", "pc/docs", "--once", "--json"];

function clientOf(scratch, server, project) {
  return async (...args) => {
    const { code, stdout, stderr } = await runClient(scratch, server, args, { project });
    assert.equal(code, 0, stderr);
    return stdout;
  };
}

/** Leaves cold and hot files, a pin, a token, a login, half an upload and half a pass. */
async function killReleaseAtWork(scratch, project, { args, env }) {
  await using server = await startServer(scratch, {
    project,
    env,
    args: [...args, ...COOLS_AT_ONCE],
  });
  const admin = clientOf(scratch, server, project);
  const token = (await admin("token", "add", "pc")).trim();
  await clientOf(scratch, { url: server.url, token }, project)("login", server.url);
  const device = clientOf(scratch, { url: server.url }, project);
  const points = [];
  const backUp = async (copy) => {
    points.push([copy, JSON.parse(await device(...SYNC)).restorePoint]);
    await device("restore", "pc/docs", copy);
    assertSameTree(scratch.path(copy), scratch.path("docs"));
  };
  cpSync("/usr/include/linux", scratch.path("docs/headers"), { recursive: true });
  writeBigFile(scratch, "docs/cold.bin", 10);
  await backUp("cold");
  await admin("pin", "pc/docs", "--note", "kept");
  await untilAllIsCold(server);

  await server.restart(args);
  scratch.write("docs/hot.txt", "hot");
  Deno.removeSync(scratch.path("docs/headers/fs.h"));
  await backUp("hot");
  const tus = tusClient((path, init) => server.fetch(path, init));
  const upload = await tus.create("half.bin", 2 * MiB);
  await tus.patch(upload, 0, seededBytes("tus", MiB));
  const listing = await admin("ls", "-r", "--deleted", "--json");

  writeBigFile(scratch, "docs/interrupted.bin", 60);
  const hotBytes = async () => (await statusOf(server)).storage.hotBytes;
  const before = await hotBytes();
  const slowly = [...SYNC, "--limit-rate", "10M"];
  await using client = spawnClient(scratch, { url: server.url }, slowly, { project });
  await until(async () => await hotBytes() > before + 10 * MiB, "a part of the file");
  await Promise.all([server.stop("SIGKILL"), client.stop("SIGKILL")]);
  return { port: server.port, token, points, upload, listing };
}

for (const commit of RELEASES) {
  for (const place of ["on its disk", "in a bucket"]) {
    Deno.test(`what ${commit} stored ${place} opens whole after a kill`, async (t) => {
      using scratch = new Scratch();
      await using s3 = new S3StandIn();
      const bucket = [
        "--cold-store",
        "s3://backups/p",
        "--s3-endpoint",
        s3.url,
        "--key-file",
        "key",
      ];
      const settings = { args: place === "in a bucket" ? bucket : [], env: s3.env };
      const left = await killReleaseAtWork(scratch, await checkOut(scratch, commit), settings);
      const objects = new Map(s3.objects);
      await using server = await startServer(scratch, { ...settings, port: left.port });
      const admin = clientOf(scratch, server);
      // It has no token but the one in the release's saved login.
      const device = clientOf(scratch, { url: server.url });

      await t.step("every version, restore point and pin is there", async () => {
        const today = jsonLines(
          await admin("ls", "-r", "--deleted", "--json", "--at", left.points[1][1]),
        );
        for (const { tier: _, ...entry } of jsonLines(left.listing)) {
          assert.partialDeepStrictEqual(today.find(({ path }) => path === entry.path), entry);
        }
        for (const [copy, time] of left.points) {
          await device("restore", "pc/docs", `${copy}-again`, "--at", time);
          assertSameTree(scratch.path(`${copy}-again`), scratch.path(copy));
        }
        assert.equal(jsonLines(await device("points", "pc/docs", "--json")).at(-1).note, "kept");
        await admin("verify");
      });

      await t.step("the client's state and claim hold, and both transfers go on", async () => {
        const { sentBytes } = JSON.parse(await device(...SYNC));
        assert.ok(sentBytes <= 51 * MiB, `sent ${sentBytes}`);
        const listed = jsonLines(await device("ls", "pc/docs", "--recursive", "--json"));
        assert.deepEqual(listed.filter(({ nanos }) => nanos === undefined), []);
        assert.doesNotMatch(await device("status"), /mass-change/);
        await device("restore", "pc/docs", "last");
        assertSameTree(scratch.path("last"), scratch.path("docs"));
        const whole = seededBytes("tus", 2 * MiB);
        const tus = tusClient((path, init) => server.fetch(path, init));
        assert.equal((await tus.patch(left.upload, MiB, whole.subarray(MiB))).status, 204);
        await assertServes(server, "half.bin", whole);
      });

      if (place !== "in a bucket") return;
      await t.step(
        "the bucket alone, as the release left it, gives all that was cold",
        async () => {
          await server.stop();
          s3.objects = objects;
          const data = scratch.path("new disk");
          const rebuilt = await runServer(
            scratch,
            ["rebuild", "--data", data, ...bucket],
            settings,
          );
          assert.equal(rebuilt.code, 0, rebuilt.stderr);
          await using recovered = await startServer(scratch, { ...settings, data });
          const [[copy, time]] = left.points;
          const address = { url: recovered.url, token: left.token };
          await clientOf(scratch, address)("restore", "pc/docs", "recovered", "--at", time);
          assertSameTree(scratch.path("recovered"), scratch.path(copy));
        },
      );
    });
  }
}
