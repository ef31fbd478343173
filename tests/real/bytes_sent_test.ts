import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { startServer } from "../support/processes.ts";
import { Relay } from "../support/relay.ts";
import { Scratch, seededBytes } from "../support/scratch.ts";
import { assertIdentical, larder, MiB } from "./outside.ts";

/** Backs up `folder`, changes it, backs it up again, and gives the bytes that each pass sent. */
async function bytesSentAround(scratch: Scratch, change: () => void) {
  await using server = await startServer(scratch);
  await using relay = await Relay.before(server);
  const pass = async () => {
    relay.sent = 0;
    await larder(scratch, relay, "sync", "folder", "--as", "folder", "--once");
    return relay.sent;
  };
  const first = await pass();
  change();
  const second = await pass();
  await larder(scratch, server, "restore", "folder", "restored");
  await assertIdentical(scratch, scratch.path("folder"), scratch.path("restored"));
  return { first, second };
}

Deno.test("inserting 8 bytes into a 100 MiB file sends under 10 MiB", async () => {
  using scratch = new Scratch();
  const content = seededBytes("insertion", 100 * MiB);
  scratch.write("folder/big", content);
  const { first, second } = await bytesSentAround(scratch, () => {
    // Near the start, so that nearly all of the file moves.
    const pieces = [content.subarray(0, MiB), Buffer.from("inserted"), content.subarray(MiB)];
    scratch.write("folder/big", Buffer.concat(pieces));
  });
  assert.ok(first > 100 * MiB, `The first pass sent ${first} bytes.`);
  assert.ok(second < 10 * MiB, `The second pass sent ${second} bytes.`);
});

Deno.test("renaming a folder sends no content", async () => {
  using scratch = new Scratch();
  const smallest = 64 * 1024;
  for (let i = 1; i <= 20; i++) {
    scratch.write(`folder/old/${i % 3}/${i}`, seededBytes(i, i * smallest));
  }
  const { first, second } = await bytesSentAround(scratch, () => {
    Deno.renameSync(scratch.path("folder/old"), scratch.path("folder/new"));
  });
  assert.ok(first > 210 * smallest, `The first pass sent ${first} bytes.`);
  assert.ok(second < smallest, `The second pass sent ${second} bytes, enough to hold a file.`);
});
