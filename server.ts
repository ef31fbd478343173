/** `larder-server`: keeps backups and serves them over HTTP. */
import { once } from "node:events";
import { decrypt } from "./lib/server/bucket/decrypt.ts";
import { rebuild } from "./lib/server/rebuild.ts";
import { startServer } from "./lib/server/serve.ts";
import { addServerFlags, resolveSettings } from "./lib/server/flags.ts";
import { examples, newProgram, runProgram, stopSignal } from "./lib/system/program.ts";
import { addServiceFlags } from "./lib/system/service/flags.ts";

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

program.command("rebuild")
  .description("make the catalog of a stopped server again, from journal and packs")
  .option("--salvage", "if the journal is damaged too, go on without its damaged records")
  .addHelpText("after", examples("larder-server rebuild --data /srv/larder"))
  .action(({ salvage = false }, command) => rebuild(resolveSettings(command), salvage));

program.command("decrypt <object> <output>")
  .description("turn an object fetched from the bucket into the plain ZIP or journal piece")
  // Of all the server's flags, only the key file matters here.
  .usage("--key-file <file> <object> <output>")
  .configureHelp({ showGlobalOptions: false })
  .addHelpText(
    "after",
    examples("larder-server decrypt --key-file larder.key pack.zip.enc pack.zip"),
  )
  .action((object, output, _, command) => decrypt(resolveSettings(command), object, output));

program.command("health")
  .description("ask the server that runs on this machine; exit 1 if it cannot take backups")
  .configureHelp({ showGlobalOptions: false })
  .addHelpText("after", examples("larder-server health", "larder-server health --data /srv/larder"))
  .action(async (_, command) => {
    const { checkHealth } = await import("./lib/server/health_check.ts");
    await checkHealth(command);
  });

addServiceFlags(program.command("service"))
  .description("print or install a service that runs the server with these flags")
  .addHelpText("after", examples("larder-server service --data /srv/larder --install"))
  .action(async (_, command) => {
    const { serverService } = await import("./lib/server/service.ts");
    await serverService(command);
  });

await runProgram(program);
