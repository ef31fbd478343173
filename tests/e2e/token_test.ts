import assert from "node:assert/strict";
import { jsonLines, runClient, spawnClient, startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";

Deno.test("a device backs up into its prefix until its token is revoked", async () => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const admin = (...args: string[]) => runClient(scratch, server, args);
  const added = await admin("token", "add", "kid", "--path", "family/kid", "--quota", "1K");
  assert.match(added.stdout, /^[0-9a-f]{64}\n$/, added.stderr);
  const address = { url: server.url, token: added.stdout.trim() };
  const device = (...args: string[]) => runClient(scratch, address, args);
  const folder = scratch.mkdir("Notes");
  Deno.writeTextFileSync(`${folder}/a.txt`, "12345");
  assert.deepEqual(await device("ls"), { code: 0, stdout: "", stderr: "" });

  await server.stop();
  await using watcher = spawnClient(scratch, address, ["sync", folder, "--settle", "100ms"]);
  await watcher.waitFor(/Waiting for the server/);
  await server.restart();
  await watcher.waitFor(/^Backed up/m);
  assert.equal(await watcher.stop("SIGINT"), 0);

  assert.equal((await device("diff", folder)).code, 0);
  assert.equal((await device("put", `${folder}/a.txt`)).code, 0);
  assert.deepEqual(
    jsonLines((await device("ls", "-r", "--json")).stdout).map(({ path }) => path),
    ["family/kid/Notes", "family/kid/a.txt", "family/kid/Notes/a.txt"],
  );
  const tooMuch = await runClient(scratch, address, ["put", "-", "family/kid/big"], {
    stdin: "x".repeat(1020),
  });
  assert.equal(tooMuch.code, 1);
  assert.match(tooMuch.stderr, /"kid" has a quota of 1(\.0)? KiB/);
  const [{ addedAt: _, ...listed }] = jsonLines((await admin("token", "list", "--json")).stdout);
  assert.deepEqual(
    listed,
    { name: "kid", role: "backup", prefix: "family/kid", quota: 1024, usedBytes: 10 },
  );

  assert.equal((await admin("token", "add", "boss", "--role", "admin", "--path", "x")).code, 2);
  assert.equal((await admin("token", "revoke", "kid")).code, 0);
  assert.match((await device("ls")).stderr, /does not accept the token/);
});
