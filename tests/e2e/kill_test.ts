import assert from "node:assert/strict";
import { runClient, startServer } from "../support/processes.ts";
import { PATIENCE_MS, Scratch, until } from "../support/scratch.ts";
import {
  assertServes,
  COOLS_AT_ONCE,
  filesOn,
  MiB,
  packsOf,
  seededText,
  upload,
} from "./stored.ts";

Deno.test("a server that is killed keeps all that it acknowledged", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const content = (name: string) => seededText(name, name.endsWith("0") ? 2 * MiB : 20_000);
  const acknowledged: string[] = [];
  const assertAllIsBack = async () => {
    const listed = (await filesOn(server)).map(({ path }) => path);
    assert.deepEqual(acknowledged.filter((name) => !listed.includes(name)), []);
    // What was stored without its answer arriving must be whole too.
    for (const name of listed) await assertServes(server, name, content(name));
  };

  await t.step("during uploads", async () => {
    for (const round of [1, 2]) {
      const keepUploading = async (lane: number) => {
        for (let n = 0;; n++) {
          const name = `${round}-${lane}-${n}`;
          const status = await upload(server, name, content(name)).catch(() => undefined);
          if (status === undefined) return;
          assert.equal(status, 200);
          acknowledged.push(name);
        }
      };
      const enough = acknowledged.length + 9;
      const lanes = Promise.all([1, 2, 3].map(keepUploading));
      await until(() => acknowledged.length >= enough, "some uploads");
      await server.stop("SIGKILL");
      await lanes;
      await server.restart();
      await assertAllIsBack();
    }
  });

  await t.step("during cooling", async () => {
    await server.restart(COOLS_AT_ONCE);
    // A pack is written within moments, which a poll that sleeps could miss.
    const deadline = Date.now() + PATIENCE_MS;
    while (packsOf(server, "cold").length === 0) assert.ok(Date.now() < deadline);
    await server.stop("SIGKILL");
    assert.notDeepEqual(packsOf(server, "hot"), [], "Cooling was over before the kill.");
    await server.restart();
    await assertAllIsBack();
  });

  await t.step("just after cooling, and nothing half written stays", async () => {
    await server.restart(COOLS_AT_ONCE);
    // The hot tier need not become empty: it keeps the chunks of unfinished uploads for a week.
    const isCold = async () => (await filesOn(server)).every(({ tier }) => tier === "cold");
    await until(isCold, "all files to be cold");
    await server.stop("SIGKILL");
    await server.restart();
    assert.deepEqual(packsOf(server, "cold").filter((pack) => !pack.endsWith(".zip")), []);
    await assertAllIsBack();
    const { code, stdout } = await runClient(scratch, server, ["verify"]);
    assert.equal(code, 0, stdout);
  });
});
