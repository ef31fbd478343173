/** The commands that show what the server holds. */
import { type Command } from "commander";
import { examples } from "../../system/program.ts";
import { atOption, contextOf } from "./options.ts";

export function addLs(program: Command): void {
  program.command("ls")
    .description("list what the server holds")
    .argument("[remote]", "a folder or file on the server (default: all that the token reaches)")
    .option("-r, --recursive", "list everything below it")
    .addOption(atOption())
    .option("--deleted", "also list what has been deleted")
    .addHelpText(
      "after",
      examples("larder ls", "larder ls laptop/Documents --recursive --at 2026-03-14"),
    )
    .action(async (remote, options) => {
      const { runLs } = await import("../commands/ls.ts");
      await runLs(contextOf(program), remote ?? "", options);
    });
}

export function addVersions(program: Command): void {
  program.command("versions")
    .description("list every version of one path, newest first")
    .argument("<remote>", "a path on the server")
    .addHelpText("after", examples("larder versions laptop/Documents/plan.txt"))
    .action(async (remote) => {
      const { runVersions } = await import("../commands/versions.ts");
      await runVersions(contextOf(program), remote);
    });
}

export function addFind(program: Command): void {
  program.command("find")
    .description("search names, deleted files included")
    .argument("<text>", "a part of a name, in any case")
    .option("--in <remote>", "search only below this folder")
    .addHelpText("after", examples("larder find invoice", "larder find .pdf --in laptop/Documents"))
    .action(async (text, options) => {
      const { runFind } = await import("../commands/find.ts");
      await runFind(contextOf(program), text, options);
    });
}

export function addStatus(program: Command): void {
  program.command("status")
    .description("show what is safe, since when, and what was left out")
    .addHelpText("after", examples("larder status", "larder status --json"))
    .action(async () => {
      const { runStatus } = await import("../commands/status.ts");
      await runStatus(contextOf(program));
    });
}

export function addVerify(program: Command): void {
  program.command("verify")
    .description("have the server read all that it holds; exit 1 if a file is damaged")
    .addHelpText("after", examples("larder verify", "larder verify --json"))
    .action(async () => {
      const { runVerify } = await import("../commands/verify.ts");
      await runVerify(contextOf(program));
    });
}

export function addAlerts(program: Command): void {
  program.command("dismiss")
    .description("close an alert")
    .argument("<id>", "as status shows it")
    .addHelpText("after", examples("larder dismiss 3fa85f64"))
    .action(async (id: string) => {
      const { runDismiss } = await import("../commands/alerts.ts");
      await runDismiss(contextOf(program), id);
    });

  program.command("test-alert")
    .description("have the server send a test message to its webhook")
    .addHelpText("after", examples("larder test-alert"))
    .action(async () => {
      const { runTestAlert } = await import("../commands/alerts.ts");
      await runTestAlert(contextOf(program));
    });
}
