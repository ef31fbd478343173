/** `larder-server`: keeps backups and serves them over HTTP. */
import { once } from "node:events";
import { expireMirrors, initMirror } from "./lib/server/mirrors/commands.ts";
import { decrypt } from "./lib/server/mirrors/decrypt.ts";
import { rebuild } from "./lib/server/rebuild.ts";
import { startServer } from "./lib/server/serve.ts";
import { addServerFlags, resolveSettings } from "./lib/server/flags.ts";
import { addCompletionCommand } from "./lib/system/completion.ts";
import { examples, newProgram, runProgram, stopSignal } from "./lib/system/program.ts";
import { addServiceFlags } from "./lib/system/service/flags.ts";
import { suggestCommands } from "./lib/system/suggestions.ts";

const program = addServerFlags(newProgram("larder-server"))
  .description("Keep backups, and serve them to clients and browsers.")
  .addHelpText(
    "after",
    examples(
      "larder-server",
      "larder-server --data /srv/larder --host 0.0.0.0 --port 8080",
      "larder-server --mirror /mnt/usb",
      "larder-server --config larder.jsonc",
    ),
  )
  .action(async () => {
    const stop = stopSignal();
    await using _server = await startServer(resolveSettings(program));
    if (!stop.aborted) await once(stop, "abort");
  });

program.command("rebuild")
  .description("make a stopped server's catalog again; with --mirror, all that a lost disk held")
  .option("--salvage", "if the journal is damaged too, go on without its damaged records")
  .option("--at <time>", "from a mirror, go back to a moment within its grace")
  .option("--from <place>", "where mirrors disagree, the one to go on from")
  .addHelpText(
    "after",
    examples(
      "larder-server rebuild --data /srv/larder",
      "larder-server rebuild --data /srv/new --mirror /mnt/usb",
    ),
  )
  .action((flags, command) => rebuild(resolveSettings(command), flags));

const mirror = program.command("mirror").description("look after the mirrors")
  .configureHelp({ showGlobalOptions: false })
  .addHelpText(
    "after",
    examples("larder-server mirror init /mnt/usb", "larder-server mirror expire"),
  );

mirror.command("init <place>")
  .description("let another disk serve as the mirror in that place")
  .usage("[--mirror-encrypt --key-file <file>] <place>")
  .addHelpText("after", examples("larder-server mirror init /mnt/usb"))
  .action((place, _, command) => initMirror(resolveSettings(command), place));

mirror.command("expire")
  .description("end the grace now, for all that has been pruned or purged so far")
  .usage("[--data <dir>] [--force]")
  .option("--force", "for a full mirror: also what it has no newer copy of yet")
  .addHelpText("after", examples("larder-server mirror expire --data /srv/larder"))
  .action(({ force = false }, command) => expireMirrors(resolveSettings(command), force));

program.command("decrypt <object> <output>")
  .description(
    "turn an object from a bucket or an encrypted mirror into the plain ZIP or journal piece",
  )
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
  .description("print, install or remove a service that runs the server with these flags")
  .addHelpText(
    "after",
    examples(
      "larder-server service --data /srv/larder --install",
      "larder-server service --uninstall",
    ),
  )
  .action(async (_, command) => {
    const { serverService } = await import("./lib/server/service.ts");
    await serverService(command);
  });

addCompletionCommand(program);
suggestCommands(program);
await runProgram(program);
