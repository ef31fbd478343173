import assert from "node:assert/strict";
import { downloadText, listing } from "../client/backup/backed_up.ts";
import { runClient, spawnClient, startServer } from "../support/processes.ts";
import { Scratch, until } from "../support/scratch.ts";

Deno.test("a watching sync", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch, { env: { LARDER_ADMIN_TOKEN: "t".repeat(40) } });
  scratch.write("w/first", "1");
  const args = ["sync", "w", "--as", "w", "--settle", "100ms"];
  await using client = spawnClient(scratch, server, args);
  const arrives = (path: string, text: string | undefined) =>
    until(async () => await downloadText(server, path) === text, `${path} to be ${text}`);
  const save = (path: string, text: string) => {
    scratch.write(path, text);
    return arrives(path, text);
  };

  await t.step("makes a first pass, then sends saves and deletions", async () => {
    await arrives("w/first", "1");
    await save("w/dir/a", "new");
    Deno.removeSync(scratch.path("w/first"));
    await save("w/dir/a", "changed");
    await arrives("w/first", undefined);
  });

  await t.step("follows a directory that is remade or moved", async () => {
    scratch.write("w/anchor", "");
    Deno.removeSync(scratch.path("w/dir"), { recursive: true });
    await save("w/dir/sub/b", "remade");
    await save("w/dir/sub/b", "written to");
    Deno.renameSync(scratch.path("w/dir"), scratch.path("w/moved"));
    await arrives("w/moved/sub/b", "written to");
    await save("w/moved/sub/b", "after the move");
    await arrives("w/dir/sub/b", undefined);
  });

  await t.step("takes in a burst of files in new directories", async () => {
    for (let n = 0; n < 1500; n++) scratch.write(`w/burst/${n % 30}/${n}`, `${n}`);
    await until(async () => (await listing(server, "w/burst")).size === 1530, "the burst");
  });

  await t.step("keeps a second watching sync of the same folder out", async () => {
    const { code, stderr } = await runClient(scratch, server, args);
    assert.equal(code, 1);
    assert.match(stderr, /Another sync is already backing up/);
  });

  await t.step(
    "outlives the server, says so once, and refills one that lost its data",
    async () => {
      await server.stop();
      scratch.write("w/meanwhile", "m");
      await client.waitFor(/Waiting for the server/);
      Deno.removeSync(server.data, { recursive: true });
      await server.restart();
      await arrives("w/meanwhile", "m");
      await arrives("w/moved/sub/b", "after the move");
      assert.equal(client.stderr.match(/Waiting for the server/g)!.length, 1);
    },
  );

  await t.step("records no deletions while the folder is away, and then goes on", async () => {
    Deno.renameSync(scratch.path("w"), scratch.path("away"));
    await client.waitFor(/had files and is now gone/);
    assert.equal(await downloadText(server, "w/meanwhile"), "m");
    Deno.renameSync(scratch.path("away"), scratch.path("w"));
    await save("w/back", "b");
  });

  await t.step("does not say that a folder is backed up while a large file waits", async () => {
    scratch.write("fresh/small", "s");
    const large = scratch.write("fresh/large", "");
    Deno.truncateSync(large, 300 * 2 ** 20);
    // Kept restless, because a client may take longer to start than a file to settle.
    const writing = setInterval(() => Deno.utimeSync(large, new Date(), new Date()), 50);
    using _ = { [Symbol.dispose]: () => clearInterval(writing) };
    await using fresh = spawnClient(scratch, server, [
      "sync",
      "fresh",
      "--as",
      "fresh",
      "--settle",
      "2s",
    ]);
    await fresh.waitFor(
      /Still backing up "fresh": .*; 1 path not whole .* Waiting for 1 file that/,
    );
    assert.equal(await downloadText(server, "fresh/small"), "s");
    assert.doesNotMatch(fresh.stdout, /Backed up/);
    clearInterval(writing);
    Deno.truncateSync(large, 0);
    await fresh.waitFor(/Backed up "fresh"/);
    assert.equal(await downloadText(server, "fresh/large"), "");
  });

  await t.step("with --allow-empty, notices a folder that comes back", async () => {
    scratch.write("e/old", "o");
    const flags = ["--as", "e", "--settle", "100ms", "--allow-empty"];
    await using emptied = spawnClient(scratch, server, ["sync", "e", ...flags]);
    await arrives("e/old", "o");
    Deno.renameSync(scratch.path("e"), scratch.path("e-away"));
    await emptied.waitFor(/1 deletion/);
    await save("e/new", "n");
  });

  await t.step("ends with status 0 at Ctrl-C", async () => {
    assert.equal(await client.stop("SIGINT"), 0);
  });
});
