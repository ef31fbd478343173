import assert from "node:assert/strict";
import { runClient, runServer, startServer } from "../support/processes.ts";
import { s3Error, S3StandIn } from "../support/s3_stand_in.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { assertServes, COOLS_AT_ONCE, statusOf, untilAllIsCold, upload } from "../e2e/stored.ts";

Deno.test("a server with a bucket outlasts an outage of it, and says what it needs", async (t) => {
  using scratch = new Scratch();
  await using s3 = new S3StandIn();
  const bucket = ["--cold-store", "s3://backups/p", "--s3-endpoint", s3.url];
  const args = [...bucket, "--key-file", "key", ...COOLS_AT_ONCE];
  await using server = await startServer(scratch, { args, env: s3.env });
  const [cold, hot] = [1, 2].map((seed) => seededBytes(seed, 100_000));

  await t.step("the first start makes a key and warns to copy it", async () => {
    await server.waitFor(/Keep a copy/);
    await upload(server, "cold", cold);
    await untilAllIsCold(server);
    assert.match((await runClient(scratch, server, ["status"])).stdout, /off-site.*has everything/);
  });

  await t.step("in an outage backups go on, cold reads get 503, and an alert is open", async () => {
    s3.outage = () => s3Error(500, "InternalError");
    await server.restart();
    assert.equal(await upload(server, "hot", hot), 200);
    await assertServes(server, "hot", hot);
    const response = await server.fetch("/download/cold");
    assert.equal(response.status, 503);
    assert.match((await response.json()).message, /s3:\/\/backups\/p cannot be reached/);
    const isRaised = async () =>
      (await statusOf(server)).alerts.some(({ type }) => type === "cold-store");
    await until(isRaised, "the alert");
    const home = await server.fetch("/", { headers: { accept: "text/html" } });
    assert.match(await home.text(), /off-site copy in .*backups\/p.* lacks what was backed up/s);
    s3.outage = undefined;
    await untilAllIsCold(server);
    await assertServes(server, "cold", cold);
    await until(async () => !await isRaised(), "the alert to close");
  });

  await t.step("a missing or wrong key, and missing credentials, are named", async () => {
    await server.stop();
    scratch.write("other", "0".repeat(64));
    const cases = [
      [[], s3.env, /needs --key-file/],
      [["--key-file", "absent"], s3.env, /key file .* is missing/],
      [["--key-file", "other"], s3.env, /key is wrong/],
      [["--key-file", "key"], {}, /AWS_ACCESS_KEY_ID/],
    ];
    for (const [more, env, pattern] of cases) {
      const flags = ["--data", server.data, ...bucket, ...more];
      const { code, stderr } = await runServer(scratch, flags, { env });
      assert.notEqual(code, 0);
      assert.match(stderr, pattern);
    }
  });
});
