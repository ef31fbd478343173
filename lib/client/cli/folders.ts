/** The commands that work on a whole folder. */
import { type Command, Option } from "commander";
import { SECOND } from "../../core/limits.ts";
import { parseDuration } from "../../core/units.ts";
import { examples, flagParser } from "../../system/program.ts";
import { addServiceFlags } from "../../system/service/flags.ts";
import { atOption, contextOf, excludeOption } from "./options.ts";

/** Long enough for an editor or a compiler to finish writing. */
export const DEFAULT_SETTLE_MS = 3 * SECOND;

export function addSync(program: Command): void {
  program.command("sync")
    .description("back up a folder, then keep watching it")
    .argument("<folder>", "the folder to back up")
    .option(
      "--as <remote>",
      "its place on the server (default: <token's prefix or host name>/<folder name>)",
    )
    .option("--once", "make one pass and exit, without waiting for files to settle")
    .addOption(settleOption())
    .addOption(excludeOption())
    .option("--allow-empty", "accept that a folder which had files is now empty")
    .option("--dry-run", "show what would be sent, and send nothing")
    .option("--take-over", "continue a backup that another folder or computer made")
    .addHelpText(
      "after",
      examples(
        "larder sync ~/Documents",
        "larder sync ~/code --once --exclude node_modules",
        "larder sync ~/Documents --as old-laptop/Documents --take-over",
      ),
    )
    .action(async (folder, options) => {
      const { runSync } = await import("../commands/sync.ts");
      await runSync(contextOf(program), folder, options);
    });
}

export function addRestore(program: Command): void {
  program.command("restore")
    .description("get a folder or a file back")
    .argument("<remote>", "a folder or file on the server")
    .argument("<target>", "where the folder's contents, or the file, should appear")
    .addOption(atOption())
    .option("--overwrite", "replace files in the target that differ from the backup")
    .addHelpText(
      "after",
      examples(
        "larder restore laptop/Documents ./recovered",
        'larder restore laptop/Documents/plan.txt . --at "2h ago"',
        "larder restore laptop/Documents ~/Documents --overwrite",
      ),
    )
    .action(async (remote, target, options) => {
      const { runRestore } = await import("../commands/restore.ts");
      await runRestore(contextOf(program), remote, target, options);
    });
}

export function addDiff(program: Command): void {
  program.command("diff")
    .description("compare a folder with its backup by content; exit 1 if they differ")
    .argument("<folder>", "the folder to compare")
    .option(
      "--as <remote>",
      "its place on the server (default: <token's prefix or host name>/<folder name>)",
    )
    .addOption(excludeOption())
    .addHelpText(
      "after",
      examples("larder diff ~/Documents", "larder diff ~/code --exclude node_modules"),
    )
    .action(async (folder, options) => {
      const { runDiff } = await import("../commands/diff.ts");
      await runDiff(contextOf(program), folder, options);
    });
}

export function addService(program: Command): void {
  addServiceFlags(program.command("service"))
    .description("print or install a service that keeps a folder backed up")
    .argument("<folder>", "the folder to back up")
    .option("--as <remote>", "its place on the server, as for sync")
    .addOption(settleOption())
    .addOption(excludeOption())
    .addHelpText("after", examples("larder service ~/Documents --install"))
    .action(async (folder, _, command) => {
      const { runSyncService } = await import("../commands/service.ts");
      await runSyncService(command, folder);
    });
}

function settleOption(): Option {
  return new Option("--settle <duration>", "how long a file must rest before it is sent")
    .argParser(flagParser(parseDuration)).default(DEFAULT_SETTLE_MS, "3s");
}
