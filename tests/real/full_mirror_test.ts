import assert from "node:assert/strict";
import { statusOf } from "../e2e/stored.ts";
import { runServer, startServer } from "../support/processes.ts";
import { until } from "../support/scratch.ts";
import { larder, writeBigFile } from "./outside.ts";
import { onSmallDisk } from "./small_disk.ts";

Deno.test("a mirror on a disk that fills up", (t) =>
  onSmallDisk(import.meta.filename!, async (scratch, disk) => {
    const args = ["--mirror", disk, "--mirror", "roomy", "--cold-after", "1s"];
    await using server = await startServer(scratch, { args });
    const backUp = (name) => {
      Deno.renameSync(writeBigFile(scratch, name, 20), `${scratch.mkdir("docs")}/video`);
      return larder(scratch, server, "sync", "docs", "--as", "docs", "--once");
    };
    const untilMirrors = (test, what) => until(async () => test(await statusOf(server)), what);

    await t.step("raises an alert, and holds up neither backups nor another mirror", async () => {
      await backUp("first");
      await untilMirrors(
        ({ mirrors }) => mirrors.every(({ behindSince }) => !behindSince),
        "the first copy",
      );
      await backUp("second");
      await untilMirrors(
        ({ alerts, mirrors }) =>
          alerts.some(({ text }) => /it is full/.test(text)) && !mirrors[1].behindSince,
        "the alert",
      );
      assert.equal((await server.fetch("/health", { method: "HEAD" })).status, 200);
    });

    await t.step("catches up after a prune and `mirror expire --force`", async () => {
      await larder(scratch, server, "prune", "--keep", "all=0", "--release-holds");
      const { code, stderr } = await runServer(scratch, [
        "mirror",
        "expire",
        "--force",
        "--data",
        server.data,
      ]);
      assert.equal(code, 0, stderr);
      await untilMirrors(
        ({ alerts, mirrors }) => alerts.length === 0 && !mirrors[0].behindSince,
        "the second copy",
      );
      await larder(scratch, server, "verify");
    });
  }));
