/**
 * Every command, with its arguments and help, in the order that `--help` shows. Each action imports
 * its module from `commands/`, so a start loads only the command that runs.
 */
import { Command, Option } from "commander";
import { ROLES } from "../../core/tokens.ts";
import { parseSize } from "../../core/units.ts";
import { addCompletionCommand } from "../../system/completion.ts";
import { examples, flagParser } from "../../system/program.ts";
import { addServiceFlags } from "../../system/service/flags.ts";
import { parseFingerprint } from "../remote/tls/settings.ts";
import { type ClientContext, openContext } from "./context.ts";
import * as flags from "./flags.ts";

const ANY_PATH = "a path on this computer, or one on the server such as laptop/Documents";
const SYNCED_PATH = "a folder that is backed up, or a path in it";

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
      await run(openContext(this), ...args as never[]);
    });
  }
}

export function addCommands(program: Command): void {
  addBackupCommands(program.commandsGroup("Backing up:"));
  addRestoreCommands(program.commandsGroup("Getting files back:"));
  addListCommands(program.commandsGroup("Looking at the backup:"));
  addTransferCommands(program.commandsGroup("Single files:"));
  addHistoryCommands(program.commandsGroup("Keeping and removing history:"));
  addServerCommands(program.commandsGroup("Looking after the server:"));
  addTokenCommands(program);
  addSetupCommands(program.commandsGroup("Setting up:"));
  addCompletionCommand(program);
  program.helpCommand("help [command]", "show the help of a command");
}

function addBackupCommands(program: Command): void {
  flags.addFolderOptions(
    command(program, "add", "choose folders to back up, or change their settings"),
  )
    .argument("<folder...>", "the folders to remember")
    .option("--take-over", "go on with a backup that another folder or computer made")
    .examples(
      "larder add ~/Documents ~/Pictures",
      "larder add ~/code --exclude node_modules --exclude '*.o'",
      "larder add ~/dumps --before 'pg_dump shop > ~/dumps/shop.sql'",
      "larder add ~/Papers --as laptop/Documents --take-over",
    )
    .runs(() => import("./commands/add.ts"), "runAdd");

  flags.addFolderOptions(command(program, "sync", "back up the folders, then keep watching them"))
    .argument("[folder...]", "the folders to back up (default: all that were added)")
    .option("--once", "make one pass and exit; a running client is asked to make it")
    .option("--dry-run", "show what would be sent, and send nothing")
    .option("--allow-empty", "accept that a folder which had files is now empty")
    .option("--take-over", "go on with a backup that another folder or computer made")
    .examples(
      "larder sync",
      "larder sync --once",
      "larder sync ~/code --once --exclude node_modules",
    )
    .runs(() => import("./commands/sync.ts"), "runSync");

  const service = command(
    program,
    "service",
    "keep the folders backed up in the background, for good",
  );
  flags.addFolderOptions(addServiceFlags(service))
    .argument("[folder]", "a folder that gets a service of its own (default: one for all)")
    .addHelpText("after", examples("larder service --install", "larder service --uninstall"))
    .action(async (folder, _, command) =>
      (await import("./commands/service.ts")).runSyncService(command, folder)
    );

  command(program, "status", "show what is safe, and what this computer is doing")
    .examples("larder status", "larder status --json")
    .runs(() => import("./commands/status.ts"), "runStatus");

  command(program, "folders", "list the folders that were added, and the state of each")
    .examples("larder folders", "larder folders --json")
    .runs(() => import("./commands/folders.ts"), "runFolders");

  command(program, "remove", "stop backing up a folder; its history stays")
    .argument("<folder>", "a folder that was added")
    .examples("larder remove ~/Downloads")
    .runs(() => import("./commands/remove.ts"), "runRemove");
}

function addRestoreCommands(program: Command): void {
  command(program, "undelete", "bring deleted files back to where they were")
    .argument("[path]", "a deleted file, or a directory to look in (default: .)")
    .option("--since <time>", 'only what was deleted since then: yesterday, "2h ago"')
    .option("--dry-run", "show what would come back, and change nothing")
    .examples("larder undelete plan.txt", "larder undelete ~/Documents --since yesterday --dry-run")
    .runs(() => import("./commands/undelete.ts"), "runUndelete");

  command(program, "restore", "get a file or folder back as it was, in place or elsewhere")
    .argument("<path>", ANY_PATH)
    .argument(
      "[target]",
      "where a copy should appear (default: in place, after backing up what is there)",
    )
    .addOption(flags.atOption())
    .addOption(flags.versionOption())
    .option("--dry-run", "show what would change, and change nothing")
    .option("--overwrite", "replace what differs, without asking")
    .option("--delete", "also remove what was not there then")
    .option(
      "--owners-by-name",
      "find users and groups by name, not by number, as on another computer",
    )
    .option("--privileged-attributes", "also set capabilities, security labels and the like")
    .examples(
      "larder restore plan.txt --at yesterday",
      "larder restore plan.txt old-plan.txt --version 29",
      'larder restore ~/Documents --at "monday 14:00" --delete --dry-run',
      "larder restore laptop/Documents ./recovered",
    )
    .runs(() => import("./commands/restore.ts"), "runRestore");

  command(program, "recover", "on a new computer: get all folders back, and go on with them")
    .argument("[device]", "the old computer, as `larder ls` shows it (default: the token's)")
    .option("--into <dir>", "where the folders should appear (default: your home directory)")
    .addOption(flags.atOption())
    .option("--dry-run", "show where each folder would go, and change nothing")
    .examples("larder recover", "larder recover old-laptop --into /mnt/data")
    .runs(() => import("./commands/recover.ts"), "runRecover");
}

function addListCommands(program: Command): void {
  command(program, "versions", "list every version of one path, newest first")
    .argument("<path>", ANY_PATH)
    .examples("larder versions plan.txt", "larder versions laptop/Documents/plan.txt")
    .runs(() => import("./commands/list.ts"), "runVersions");

  command(program, "ls", "list what the server holds")
    .argument("[path]", `${ANY_PATH} (default: all that the token reaches)`)
    .option("-r, --recursive", "list everything below it")
    .addOption(flags.atOption())
    .option("--deleted", "also list what has been deleted")
    .examples(
      "larder ls",
      "larder ls . --deleted",
      "larder ls laptop/Documents --recursive --at yesterday",
    )
    .runs(() => import("./commands/list.ts"), "runLs");

  command(program, "find", "search names, deleted files included")
    .argument("<text>", "a part of a name, in any case")
    .option("--in <path>", "search only below this folder")
    .option("--pattern", "take * and ? as wildcards, and match whole names")
    .examples("larder find invoice", "larder find '*.pdf' --pattern --in ~/Documents")
    .runs(() => import("./commands/list.ts"), "runFind");

  command(program, "points", "list a folder's restore points, newest first")
    .argument("[path]", `${SYNCED_PATH} (default: .)`)
    .option("--changes", "say how many files each added, changed and deleted, as on a terminal")
    .examples("larder points ~/Documents --changes")
    .runs(() => import("./commands/points.ts"), "runPoints");

  command(program, "diff", "compare a folder with its backup by content; exit 1 if they differ")
    .argument("[folder]", "the folder to compare, or a part of it (default: .)")
    .addOption(flags.asOption())
    .addOption(flags.excludeOption())
    .examples("larder diff ~/Documents", "larder diff ~/code --exclude node_modules")
    .runs(() => import("./commands/diff.ts"), "runDiff");
}

function addTransferCommands(program: Command): void {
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
    .argument("<path>", ANY_PATH)
    .argument("[file]", "a file to replace, a directory, or - for standard output (default: .)")
    .addOption(flags.connectionsOption())
    .addOption(flags.atOption())
    .addOption(flags.versionOption())
    .examples(
      "larder get images/disk.img",
      'larder get db.sql old.sql --at "2h ago"',
      "larder get db.sql - | psql shop",
    )
    .runs(() => import("./commands/get.ts"), "runGet");
}

function addHistoryCommands(program: Command): void {
  command(program, "pin", "keep a restore point whatever the policy (default: the newest)")
    .argument("<path>", SYNCED_PATH)
    .addOption(flags.atOption())
    .option("--note <text>", "why it is kept")
    .examples('larder pin ~/Documents --note "before the upgrade"')
    .runs(() => import("./commands/points.ts"), "runPin");

  command(program, "unpin", "let a pinned restore point be pruned again")
    .argument("<path>", SYNCED_PATH)
    .addOption(flags.atOption())
    .examples("larder unpin ~/Documents", "larder unpin ~/Documents --at 2026-03-14")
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

function addServerCommands(program: Command): void {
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

function addSetupCommands(program: Command): void {
  command(program, "login", "check a server and a token, and save them for later commands")
    .argument("<url>", "the server's address, or that of any of its pages")
    .addOption(
      new Option("--fingerprint <sha256>", "pin the certificate with this fingerprint, unasked")
        .argParser(flagParser(parseFingerprint)),
    )
    .examples("larder login nas.local:9090")
    .action(async (url, options) =>
      (await import("./commands/login.ts")).runLogin(program.opts(), url, options)
    );

  command(program, "logout", "forget the saved login")
    .examples("larder logout")
    .action(async () => (await import("./commands/login.ts")).runLogout(program.opts()));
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
