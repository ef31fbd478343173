import assert from "node:assert/strict";
import { join } from "node:path";
import { downloadText } from "../client/backup/backed_up.ts";
import { PROJECT, Running, startServer } from "../support/processes.ts";
import { Scratch, until } from "../support/scratch.ts";

/** The limits in /proc/sys/user belong to one user namespace, so the machine's own stay as they are. */
const LIMIT_AND_RUN = 'echo "$2" > "/proc/sys/user/$1" && shift 2 && exec "$@"';
const LIMITS = [
  ["max_inotify_watches", "2", /max_user_watches.*scanning/g],
  ["max_inotify_instances", "0", /max_user_instances.*scanning/g],
] as const;

for (const [limit, value, message] of LIMITS) {
  Deno.test(`a sync that reaches ${limit} says so once, and goes on by scanning`, async () => {
    using scratch = new Scratch();
    await using server = await startServer(scratch);
    scratch.write("w/a/b/c/file", "first");
    const sync = [join(PROJECT, "client.ts"), "sync", "w", "--as", "w", "--settle", "100ms"];
    const deno = [Deno.execPath(), "run", "-A", "--config", join(PROJECT, "deno.json"), ...sync];
    const args = ["--map-root-user", "sh", "-c", LIMIT_AND_RUN, "sh", limit, value, ...deno];
    const env = { LARDER_SERVER: server.url, LARDER_TOKEN: server.token };
    await using client = new Running(scratch, "unshare", args, { env });
    await client.waitFor(/Watching/);
    scratch.write("w/a/b/c/file", "second");
    await until(async () => await downloadText(server, "w/a/b/c/file") === "second", "the save");
    assert.equal(client.stderr.match(message)?.length, 1, client.stderr);
  });
}
