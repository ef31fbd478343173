/**
 * Every command, with its arguments and help, in the order that `--help` shows. Each action imports
 * its module from `commands/`, so a start loads only the command that runs.
 */
import { Command, Option } from "commander";
import { ROLES } from "../../core/tokens.ts";
import { parseSize } from "../../core/units.ts";
import { examples, flagParser } from "../../system/program.ts";
import { addServiceFlags } from "../../system/service/flags.ts";
import { parseFingerprint } from "../remote/tls/settings.ts";
import { type ClientContext, openContext } from "./context.ts";
import * as flags from "./flags.ts";

const SYNCED_PATH = "a synced folder on the server, or a path in it";

type Runner = (context: ClientContext, ...args: never[]) => Promise<void>;

/** A command that loads its code only when it runs. */
class LazyCommand extends Command {
  examples(...lines: string[]): this {
    return this.addHelpText("after", examples(...lines));
  }

  /** The module's function gets the context, then the command's arguments, then its flags. */
  runs<Name extends string>(load: () => Promise<Record<NoInfer<Name>, Runner>>, name: Name): this {
    return this.action(async (...args) => {
      const run = (await load())[name];
      await run(openContext(this.optsWithGlobals()), ...args as never[]);
    });
  }
}

export function addCommands(program: Command): void {
  addTransferCommands(program);
  addListCommands(program);
  addHealthCommands(program);
  addHistoryCommands(program);
  addSetupCommands(program);
  addTokenCommands(program);
}

function addTransferCommands(program: Command): void {
  command(program, "sync", "back up a folder, then keep watching it")
    .argument("<folder>", "the folder to back up")
    .addOption(flags.asOption())
    .option("--once", "make one pass and exit, without waiting for files to settle")
    .addOption(flags.settleOption())
    .addOption(flags.excludeOption())
    .addOption(flags.beforeOption())
    .addOption(flags.afterOption())
    .option("--allow-empty", "accept that a folder which had files is now empty")
    .option("--dry-run", "show what would be sent, and send nothing")
    .option("--take-over", "continue a backup that another folder or computer made")
    .examples(
      "larder sync ~/Documents",
      "larder sync ~/code --once --exclude node_modules",
      "larder sync ~/dumps --once --before 'pg_dump shop > ~/dumps/shop.sql'",
      "larder sync ~/Documents --as old-laptop/Documents --take-over",
    )
    .runs(() => import("./commands/sync.ts"), "runSync");

  command(program, "restore", "get a folder or a file back")
    .argument("<remote>", "a folder or file on the server")
    .argument("<target>", "where the folder's contents, or the file, should appear")
    .addOption(flags.atOption())
    .option("--overwrite", "replace files in the target that differ from the backup")
    .option(
      "--owners-by-name",
      "find users and groups by name, not by number, as on another computer",
    )
    .option("--privileged-attributes", "also set capabilities, security labels and the like")
    .examples(
      "larder restore laptop/Documents ./recovered",
      'larder restore laptop/Documents/plan.txt . --at "2h ago"',
      "larder restore laptop/Documents ~/Documents --overwrite",
    )
    .runs(() => import("./commands/restore.ts"), "runRestore");

  command(program, "put", "send one file; run it again to go on after a stop")
    .argument("<file>", "the file to send, or - for standard input")
    .argument("[remote]", "its path on the server, or a directory there (default: its name)")
    .addOption(flags.connectionsOption())
    .examples(
      "larder put disk.img",
      "larder put disk.img images/ --connections 8",
      "pg_dump shop | larder put - db.sql",
    )
    .runs(() => import("./commands/put.ts"), "runPut");

  command(program, "get", "fetch one file; run it again to go on after a stop")
    .argument("<remote>", "a file on the server")
    .argument("[file]", "a file to replace, a directory, or - for standard output (default: .)")
    .addOption(flags.connectionsOption())
    .addOption(flags.atOption())
    .addOption(
      new Option("--version <id>", "this version, as `versions` numbers it").conflicts("at")
        .argParser(
          flags.wholeNumberUpTo(Number.MAX_SAFE_INTEGER, "Give a number from `versions`."),
        ),
    )
    .examples(
      "larder get images/disk.img",
      'larder get db.sql old.sql --at "2h ago"',
      "larder get db.sql - | psql shop",
    )
    .runs(() => import("./commands/get.ts"), "runGet");
  flags.leaveVersionFlagTo("get", program);
}

function addListCommands(program: Command): void {
  command(program, "ls", "list what the server holds")
    .argument("[remote]", "a folder or file on the server (default: all that the token reaches)")
    .option("-r, --recursive", "list everything below it")
    .addOption(flags.atOption())
    .option("--deleted", "also list what has been deleted")
    .examples("larder ls", "larder ls laptop/Documents --recursive --at 2026-03-14")
    .runs(() => import("./commands/list.ts"), "runLs");

  command(program, "versions", "list every version of one path, newest first")
    .argument("<remote>", "a path on the server")
    .examples("larder versions laptop/Documents/plan.txt")
    .runs(() => import("./commands/list.ts"), "runVersions");

  command(program, "find", "search names, deleted files included")
    .argument("<text>", "a part of a name, in any case")
    .option("--in <remote>", "search only below this folder")
    .examples("larder find invoice", "larder find .pdf --in laptop/Documents")
    .runs(() => import("./commands/list.ts"), "runFind");
}

function addHealthCommands(program: Command): void {
  command(program, "status", "show what is safe, since when, and what was left out")
    .examples("larder status", "larder status --json")
    .runs(() => import("./commands/status.ts"), "runStatus");

  command(program, "diff", "compare a folder with its backup by content; exit 1 if they differ")
    .argument("<folder>", "the folder to compare")
    .addOption(flags.asOption())
    .addOption(flags.excludeOption())
    .examples("larder diff ~/Documents", "larder diff ~/code --exclude node_modules")
    .runs(() => import("./commands/diff.ts"), "runDiff");

  command(program, "verify", "have the server read all that it holds; exit 1 if a file is damaged")
    .examples("larder verify", "larder verify --json")
    .runs(() => import("./commands/verify.ts"), "runVerify");

  command(program, "dismiss", "close an alert")
    .argument("<id>", "as status shows it")
    .examples("larder dismiss 3fa85f64")
    .runs(() => import("./commands/status.ts"), "runDismiss");

  command(program, "test-alert", "have the server send a test message to its webhook")
    .examples("larder test-alert")
    .runs(() => import("./commands/status.ts"), "runTestAlert");
}

function addHistoryCommands(program: Command): void {
  command(program, "points", "list a folder's restore points, newest first")
    .argument("<remote>", SYNCED_PATH)
    .examples("larder points laptop/Documents")
    .runs(() => import("./commands/points.ts"), "runPoints");

  command(program, "pin", "keep a restore point whatever the policy (default: the newest)")
    .argument("<remote>", SYNCED_PATH)
    .addOption(flags.atOption())
    .option("--note <text>", "why it is kept")
    .examples('larder pin laptop/Documents --note "before the upgrade"')
    .runs(() => import("./commands/points.ts"), "runPin");

  command(program, "unpin", "let a pinned restore point be pruned again")
    .argument("<remote>", SYNCED_PATH)
    .addOption(flags.atOption())
    .examples("larder unpin laptop/Documents --at 2026-03-14T15:30:00.250Z")
    .runs(() => import("./commands/points.ts"), "runUnpin");

  command(program, "prune", "thin out old restore points and versions, and free their space")
    .option("--keep <policy>", "what stays (default: the server's --keep)", flags.checkedPolicy)
    .option("--release-holds", "also remove what is kept only because many files changed after it")
    .option("--dry-run", "show what would go, and remove nothing")
    .examples("larder prune --keep all=7d,daily=30d,weekly=1y --dry-run")
    .runs(() => import("./commands/prune.ts"), "runPrune");

  command(program, "purge", "remove a path with all its history, for good")
    .argument("<remote>", "a folder or file on the server")
    .option("--dry-run", "show what would go, and remove nothing")
    .option("--yes", "do not ask")
    .examples("larder purge laptop/code/.env")
    .runs(() => import("./commands/prune.ts"), "runPurge");
}

function addSetupCommands(program: Command): void {
  command(program, "login", "check a server and a token, and save them for later commands")
    .argument("<url>", "the server's address")
    .addOption(
      new Option("--fingerprint <sha256>", "pin the certificate with this fingerprint, unasked")
        .argParser(flagParser(parseFingerprint)),
    )
    .examples("larder login https://nas.local:9090")
    .action(async (url, options) =>
      (await import("./commands/login.ts")).runLogin(program.opts(), url, options)
    );

  command(program, "logout", "forget the saved login")
    .examples("larder logout")
    .action(async () => (await import("./commands/login.ts")).runLogout(program.opts()));

  const service = "print or install a service that keeps a folder backed up";
  addServiceFlags(command(program, "service", service))
    .argument("<folder>", "the folder to back up")
    .option("--as <remote>", "its place on the server, as for sync")
    .addOption(flags.settleOption())
    .addOption(flags.excludeOption())
    .addOption(flags.beforeOption())
    .addOption(flags.afterOption())
    .addHelpText("after", examples("larder service ~/Documents --install"))
    .action(async (folder, _, command) =>
      (await import("./commands/service.ts")).runSyncService(command, folder)
    );
}

function addTokenCommands(program: Command): void {
  const token = command(program, "token", "give each device a token of its own, or take one back")
    .examples("larder token add laptop", "larder token revoke laptop");

  command(token, "add", "make a token and print it, this once")
    .argument("<name>", "the device's name")
    .option("--path <prefix>", "the subtree that it reaches (default: its name)")
    .addOption(new Option("--role <role>", "what it may do").choices(ROLES).default("backup"))
    .option("--quota <size>", "the most that all its versions may take: 50G", flagParser(parseSize))
    .examples(
      "larder token add laptop --quota 200G > laptop.token",
      "larder token add tv --path laptop/Photos --role read",
    )
    .runs(() => import("./commands/token.ts"), "runTokenAdd");

  command(token, "list", "list the tokens, without their secrets")
    .examples("larder token list", "larder token list --json")
    .runs(() => import("./commands/token.ts"), "runTokenList");

  command(token, "revoke", "end a token at once; its backups stay")
    .argument("<name>", "the token's name")
    .examples("larder token revoke laptop")
    .runs(() => import("./commands/token.ts"), "runTokenRevoke");
}

function command(parent: Command, name: string, description: string): LazyCommand {
  const child = new LazyCommand(name);
  parent.addCommand(child.copyInheritedSettings(parent));
  return child.description(description);
}
