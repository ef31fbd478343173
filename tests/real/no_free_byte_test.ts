import assert from "node:assert/strict";
import { cpSync, readFileSync } from "node:fs";
import { PROJECT, runClient, startServer } from "../support/processes.ts";
import { until } from "../support/scratch.ts";
import { fill, onSmallDisk } from "./small_disk.ts";

Deno.test("the first start after an upgrade, on a disk with no free byte", (t) =>
  onSmallDisk(import.meta.filename, async (scratch, disk) => {
    const data = `${disk}/data`;
    cpSync(`${PROJECT}/tests/fixtures/format-1/data`, data, { recursive: true });
    fill(`${disk}/other`);
    await using server = await startServer(scratch, {
      data,
      env: { LARDER_ADMIN_TOKEN: "made-up" },
    });

    await t.step("serves restores", async () => {
      const { code, stderr } = await runClient(scratch, server, ["restore", "/", "out"]);
      assert.equal(code, 0, stderr);
      assert.equal(readFileSync(scratch.path("out/laptop/Documents/notes.txt"), "utf8"), "third\n");
    });

    await t.step("takes up its catalog and backups once there is room", async () => {
      Deno.removeSync(`${disk}/other`);
      await until(
        () => readFileSync(`${data}/larder-store.json`, "utf8").includes('"format":2'),
        "the upgrade",
      );
      scratch.write("new/file", "new");
      const { code, stderr } = await runClient(scratch, server, ["sync", "new", "--once"]);
      assert.equal(code, 0, stderr);
      assert.equal((await runClient(scratch, server, ["verify"])).code, 0);
    });
  }));
