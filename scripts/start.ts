/** `deno task start FOLDER`: a server and a watching client in one process, with no set-up. */
import { openFolder } from "../lib/client/backup/folder.ts";
import { runSync } from "../lib/client/cli/commands/sync.ts";
import { contextFor } from "../lib/client/cli/context.ts";
import { trustingLocal } from "../lib/client/remote/tls/settings.ts";
import { quoted } from "../lib/core/text.ts";
import { addServerFlags, resolveSettings } from "../lib/server/flags.ts";
import { startServer } from "../lib/server/serve.ts";
import {
  examples,
  newProgram,
  printLog,
  printStderr,
  runProgram,
  stopSignal,
} from "../lib/system/program.ts";

/** The client's own requests, which its summary covers. A first pass expects a 404. */
const ROUTINE_REQUEST = /^\S+ \S+ [A-Z]+ \/api\/v1\/\S* (2\d\d|404) /;

function writeLog(text: string): void {
  for (const line of text.trimEnd().split("\n")) if (!ROUTINE_REQUEST.test(line)) printStderr(line);
}

const program = addServerFlags(newProgram("deno task start"))
  .description("Start a server, back up a folder to it, and keep watching the folder.")
  .argument("<folder>", "the folder to back up")
  .option("--as <remote>", "its place on the server (default: <host name>/<folder name>)")
  .option("--allow-empty", "accept that a folder which had files is now empty")
  .option("--take-over", "continue a backup that another folder or computer made")
  .addHelpText(
    "after",
    examples(
      "deno task start ~/Documents",
      "deno task start ~/Documents --data /mnt/backup/larder --port 8080",
    ),
  )
  .action(async (folder: string, { as, allowEmpty, takeOver }) => {
    const signal = stopSignal();
    const settings = resolveSettings(program);
    const options = { as, allowEmpty, takeOver, exclude: [] };
    const find = () => ({ url: server.url, token: server.adminToken, tls: trustingLocal(server) });
    const context = contextFor(find, signal, { state: Deno.env.get("LARDER_STATE") });
    // A dry run's opening checks the folder and changes nothing, so a typo starts no server.
    openFolder(context, folder, { ...options, dryRun: true })[Symbol.dispose]();
    await using server = await startServer(settings, { print: printLog, writeLog });
    printLog(
      `Next, ${quoted(folder)} is backed up, and then each change a few seconds after it is ` +
        "saved. Open the link to see the files and get them back.",
    );
    await runSync(context, [folder], options);
  });

await runProgram(program);
