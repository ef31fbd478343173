/** `larder-server`: keeps backups and serves them over HTTP. */
import { once } from "node:events";
import { startServer } from "./lib/server/serve.ts";
import { addServerFlags, resolveSettings } from "./lib/server/settings.ts";
import { examples, newProgram, runProgram, stopSignal } from "./lib/system/program.ts";

const program = addServerFlags(newProgram("larder-server"))
  .description("Keep backups, and serve them to clients and browsers.")
  .addHelpText(
    "after",
    examples(
      "larder-server",
      "larder-server --data /srv/larder --host 0.0.0.0 --port 8080",
      "larder-server --config larder.jsonc",
    ),
  )
  .action(async () => {
    const stop = stopSignal();
    await using _server = await startServer(resolveSettings(program));
    if (!stop.aborted) await once(stop, "abort");
  });

await runProgram(program);
