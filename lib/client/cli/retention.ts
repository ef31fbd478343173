/** The commands that show, keep and remove history. */
import type { Command } from "commander";
import { parsePolicy } from "../../core/policy.ts";
import { examples, flagParser } from "../../system/program.ts";
import { atOption, contextOf } from "./options.ts";

const FOLDER = "a synced folder on the server, or a path in it";

export function addRetention(program: Command): void {
  program.command("points")
    .description("list a folder's restore points, newest first")
    .argument("<remote>", FOLDER)
    .addHelpText("after", examples("larder points laptop/Documents"))
    .action(async (remote) => {
      const { runPoints } = await import("../commands/points.ts");
      await runPoints(contextOf(program), remote);
    });

  program.command("pin")
    .description("keep a restore point whatever the policy (default: the newest)")
    .argument("<remote>", FOLDER)
    .addOption(atOption())
    .option("--note <text>", "why it is kept")
    .addHelpText("after", examples('larder pin laptop/Documents --note "before the upgrade"'))
    .action(async (remote, options) => {
      const { runPin } = await import("../commands/pin.ts");
      await runPin(contextOf(program), remote, options);
    });

  program.command("unpin")
    .description("let a pinned restore point be pruned again")
    .argument("<remote>", FOLDER)
    .addOption(atOption())
    .addHelpText("after", examples("larder unpin laptop/Documents --at 2026-03-14T15:30:00.250Z"))
    .action(async (remote, options) => {
      const { runUnpin } = await import("../commands/pin.ts");
      await runUnpin(contextOf(program), remote, options);
    });

  program.command("prune")
    .description("thin out old restore points and versions, and free their space")
    .option("--keep <policy>", "what stays (default: the server's --keep)", flagParser(checked))
    .option("--dry-run", "show what would go, and remove nothing")
    .addHelpText("after", examples("larder prune --keep all=7d,daily=30d,weekly=1y --dry-run"))
    .action(async (options) => {
      const { runPrune } = await import("../commands/prune.ts");
      await runPrune(contextOf(program), options);
    });

  program.command("purge")
    .description("remove a path with all its history, for good")
    .argument("<remote>", "a folder or file on the server")
    .option("--dry-run", "show what would go, and remove nothing")
    .option("--yes", "do not ask")
    .addHelpText("after", examples("larder purge laptop/code/.env"))
    .action(async (remote, options) => {
      const { runPurge } = await import("../commands/purge.ts");
      await runPurge(contextOf(program), remote, options);
    });
}

function checked(policy: string): string {
  parsePolicy(policy);
  return policy;
}
