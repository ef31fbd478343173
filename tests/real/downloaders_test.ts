import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { COOLS_AT_ONCE, digest, filesOn, untilAllIsCold, upload } from "../e2e/stored.ts";
import { Running, startServer } from "../support/processes.ts";
import { Relay, struck } from "../support/relay.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { MiB, run } from "./outside.ts";

const SIZE = 64 * MiB;

/** Each writes to a file of its own name. */
const DOWNLOADERS = {
  curl: "-fsS -C - -o curl",
  wget: "-nv -c -O wget",
  // Without a cache or allocation, the blocks of the file show how much has arrived.
  aria2c: "-x8 -s8 -k1M --disk-cache=0 --file-allocation=none -o aria2c",
};

for (const tier of ["hot", "cold"]) {
  Deno.test(`an interrupted download of a ${tier} file`, async (t) => {
    using scratch = new Scratch();
    await using server = await startServer(scratch, { args: tier === "cold" ? COOLS_AT_ONCE : [] });
    const content = seededBytes(tier, SIZE);
    assert.equal(await upload(server, "big", content), 200);
    // A download rewarms the file.
    const inTier = () =>
      tier === "cold"
        ? untilAllIsCold(server)
        : filesOn(server).then(([file]) => assert.equal(file.tier, "hot"));

    for (const [program, flags] of Object.entries(DOWNLOADERS)) {
      await t.step(`is resumed by ${program}`, async () => {
        await using relay = await Relay.before(server);
        const header = `Authorization: Bearer ${server.token}`;
        const args = [...flags.split(" "), "--header", header, `${relay.url}/download/big`];
        const target = scratch.path(program);
        const arrived = () => existsSync(target) ? Deno.statSync(target).blocks! * 512 : 0;

        await inTier();
        await using first = new Running(scratch, program, args);
        await struck(relay.stallAfter("received", SIZE * 3 / 4), first);
        await until(() => arrived() > SIZE * 5 / 8, "most of the file");
        assert.notEqual(await first.stop("SIGINT"), 0);
        relay.cut();

        await inTier();
        relay.received = 0;
        await run(scratch, program, ...args);
        assert.equal(digest(Deno.readFileSync(target)), digest(content));
        assert.ok(relay.received > 0 && relay.received < SIZE * 3 / 4, `${relay.received} bytes`);
      });
    }
  });
}
