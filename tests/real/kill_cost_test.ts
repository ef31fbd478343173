import assert from "node:assert/strict";
import { spawnClient, startServer, type TestServer } from "../support/processes.ts";
import { type Direction, Relay, struck } from "../support/relay.ts";
import { Scratch } from "../support/scratch.ts";
import { larder, LONG_PATIENCE_MS, MiB, run, writeBigFile } from "./outside.ts";

const SIZE = 1024 * MiB;

/** Kills one side halfway through a command, sees the command through, and checks the cost. */
async function killHalfway(
  scratch: Scratch,
  server: TestServer,
  victim: string,
  bulk: Direction,
  args: string[],
): Promise<void> {
  await using relay = await Relay.before(server);
  await using client = spawnClient(scratch, relay, args, { timeoutMs: LONG_PATIENCE_MS });
  await struck(relay.stallAfter(bulk, SIZE / 2), client);
  await (victim === "client" ? client : server).stop("SIGKILL");
  relay.cut();
  if (victim === "client") {
    await larder(scratch, relay, ...args);
  } else {
    await server.restart();
    assert.equal((await client.finished()).code, 0, client.stderr);
  }
  const extra = (relay.sent + relay.received - SIZE) / MiB;
  console.log(`${args[0]}, ${victim} killed: ${extra.toFixed(1)} MiB extra`);
  assert.ok(extra > 0 && extra < 32);
}

Deno.test("one kill in the middle of 1 GiB costs under 32 MiB on the wire", async (t) => {
  using source = new Scratch();
  const big = writeBigFile(source, "folder/big", SIZE / MiB);

  for (const victim of ["client", "server"]) {
    await t.step(`put and get, with the ${victim} killed`, async () => {
      using scratch = new Scratch();
      await using server = await startServer(scratch);
      await killHalfway(scratch, server, victim, "sent", ["put", big, "big"]);
      await killHalfway(scratch, server, victim, "received", ["get", "big", "got"]);
      await run(scratch, "cmp", big, "got");
    });
  }

  await t.step("sync, with the client killed", async () => {
    using scratch = new Scratch();
    await using server = await startServer(scratch);
    const sync = ["sync", source.path("folder"), "--as", "folder", "--once"];
    await killHalfway(scratch, server, "client", "sent", sync);
    await larder(scratch, server, "restore", "folder", "restored");
    await run(scratch, "cmp", big, "restored/big");
  });
});
