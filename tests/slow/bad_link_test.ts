import assert from "node:assert/strict";
import {
  type Address,
  jsonLines,
  runClient,
  spawnClient,
  startServer,
} from "../support/processes.ts";
import { type Direction, Relay, struck } from "../support/relay.ts";
import { Scratch, seededBytes } from "../support/scratch.ts";
import { assertSameTree } from "../support/trees.ts";
import { assertServes, digest, MiB, seededText, upload } from "../e2e/stored.ts";

const SEED = Deno.env.get("SEED") ?? "1";
const COMMIT = "POST /api/v1/commits";

Deno.test("over a bad link", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  async function larder(through: Address, args: string[], env = {}): Promise<string> {
    const { code, stdout, stderr } = await runClient(scratch, through, args, { env });
    assert.equal(code, 0, stderr);
    return stdout;
  }
  const sync = (folder: string) => ["sync", folder, "--as", folder, "--once"];
  const versions = async (path: string) =>
    jsonLines(await larder(server, ["versions", path, "--json"])).length;

  const size = 10 * MiB;
  const file = seededBytes("file", size);
  scratch.write("file", file);
  scratch.write("folder/big", seededBytes("big", size));
  for (let i = 1; i <= 20; i++) scratch.write(`folder/${i % 3}/${i}`, seededText(i, i * 4096));

  async function throughFaults(bulk: Direction, args: string[]): Promise<void> {
    await using relay = await Relay.before(server);
    relay.misbehave(`${SEED} ${args[0]}`, bulk, size);
    await larder(relay, args, { LARDER_STALL_TIMEOUT: "1s" });
    assert.equal(relay.faults.length, 4, `${args[0]} met only: ${relay.faults}`);
  }

  await t.step("put and sync get through cuts and stalls", async () => {
    await Promise.all([
      throughFaults("sent", ["put", "file", "file"]),
      throughFaults("sent", sync("folder")),
    ]);
    await assertServes(server, "file", file);
  });

  await t.step("get and restore get through them, and all is identical", async () => {
    await Promise.all([
      throughFaults("received", ["get", "file", "got"]),
      throughFaults("received", ["restore", "folder", "restored"]),
    ]);
    assert.equal(digest(Deno.readFileSync(scratch.path("got"))), digest(file));
    assertSameTree(scratch.path("restored"), scratch.path("folder"));
  });

  for (const args of [["put", "put/a", "put/a"], sync("sync")]) {
    await t.step(`a commit of ${args[0]} whose answer was lost makes one version`, async () => {
      const path = `${args[0]}/a`;
      const later = seededBytes("later", 10);
      scratch.write(path, "first");
      await using relay = await Relay.before(server);
      await using client = spawnClient(scratch, relay, args);
      const link = await struck(relay.stallAnswerTo(COMMIT), client);
      // With a version in between, a commit that is applied twice cannot pass for no change.
      assert.equal(await upload(server, path, later), 200);
      link.cut();
      assert.equal((await client.finished()).code, 0, client.stderr);
      assert.equal(await versions(path), 2);
      await assertServes(server, path, later);
    });
  }

  await t.step("sync, killed in the middle of a file, does not send it again", async () => {
    const content = seededBytes("killed", 48 * MiB);
    scratch.write("killed/big", content);
    await using relay = await Relay.before(server);
    await using client = spawnClient(scratch, relay, sync("killed"));
    await struck(relay.stallAfter("sent", 40 * MiB), client);
    await client.stop("SIGKILL");
    relay.cut();
    relay.sent = 0;
    await larder(relay, sync("killed"));
    // At most the last 8 MiB, and the batches that were on their way.
    assert.ok(relay.sent > 0 && relay.sent < 32 * MiB, `It sent ${relay.sent} bytes more.`);
    await assertServes(server, "killed/big", content);
  });
});
