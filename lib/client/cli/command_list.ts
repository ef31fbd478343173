/**
 * Every command, with its arguments and help, in the order that `--help` shows. Each action imports
 * its module from `commands/`, so a start loads only the command that runs.
 */
import { type Command, Option } from "commander";
import { ROLES } from "../../core/tokens.ts";
import { parseSize } from "../../core/units.ts";
import { examples, flagParser } from "../../system/program.ts";
import { addServiceFlags } from "../../system/service/flags.ts";
import { parseFingerprint } from "../remote/tls/settings.ts";
import { openContext } from "./context.ts";
import {
  asOption,
  atOption,
  checkedPolicy,
  connectionsOption,
  excludeOption,
  leaveVersionFlagTo,
  settleOption,
  wholeNumberUpTo,
} from "./options.ts";

const SYNCED_PATH = "a synced folder on the server, or a path in it";

export function addCommands(program: Command): void {
  addTransferCommands(program);
  addListCommands(program);
  addHealthCommands(program);
  addHistoryCommands(program);
  addSetupCommands(program);
  addTokenCommands(program);
}

function addTransferCommands(program: Command): void {
  program.command("sync")
    .description("back up a folder, then keep watching it")
    .argument("<folder>", "the folder to back up")
    .addOption(asOption())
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
    .action(async (folder, options) =>
      (await import("./commands/sync.ts")).runSync(openContext(program), folder, options)
    );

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
    .action(async (remote, target, options) =>
      (await import("./commands/restore.ts")).runRestore(
        openContext(program),
        remote,
        target,
        options,
      )
    );

  program.command("put")
    .description("send one file; run it again to go on after a stop")
    .argument("<file>", "the file to send, or - for standard input")
    .argument("[remote]", "its path on the server, or a directory there (default: its name)")
    .addOption(connectionsOption())
    .addHelpText(
      "after",
      examples(
        "larder put disk.img",
        "larder put disk.img images/ --connections 8",
        "pg_dump shop | larder put - db.sql",
      ),
    )
    .action(async (file, remote, options) =>
      (await import("./commands/put.ts")).runPut(openContext(program), file, remote, options)
    );

  program.command("get")
    .description("fetch one file; run it again to go on after a stop")
    .argument("<remote>", "a file on the server")
    .argument("[file]", "a file to replace, a directory, or - for standard output (default: .)")
    .addOption(connectionsOption())
    .addOption(atOption())
    .addOption(
      new Option("--version <id>", "this version, as `versions` numbers it").conflicts("at")
        .argParser(wholeNumberUpTo(Number.MAX_SAFE_INTEGER, "Give a number from `versions`.")),
    )
    .addHelpText(
      "after",
      examples(
        "larder get images/disk.img",
        'larder get db.sql old.sql --at "2h ago"',
        "larder get db.sql - | psql shop",
      ),
    )
    .action(async (remote, file, options) =>
      (await import("./commands/get.ts")).runGet(openContext(program), remote, file ?? ".", options)
    );
  leaveVersionFlagTo("get", program);
}

function addListCommands(program: Command): void {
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
    .action(async (remote, options) =>
      (await import("./commands/list.ts")).runLs(openContext(program), remote ?? "", options)
    );

  program.command("versions")
    .description("list every version of one path, newest first")
    .argument("<remote>", "a path on the server")
    .addHelpText("after", examples("larder versions laptop/Documents/plan.txt"))
    .action(async (remote) =>
      (await import("./commands/list.ts")).runVersions(openContext(program), remote)
    );

  program.command("find")
    .description("search names, deleted files included")
    .argument("<text>", "a part of a name, in any case")
    .option("--in <remote>", "search only below this folder")
    .addHelpText("after", examples("larder find invoice", "larder find .pdf --in laptop/Documents"))
    .action(async (text, options) =>
      (await import("./commands/list.ts")).runFind(openContext(program), text, options)
    );
}

function addHealthCommands(program: Command): void {
  program.command("status")
    .description("show what is safe, since when, and what was left out")
    .addHelpText("after", examples("larder status", "larder status --json"))
    .action(async () => (await import("./commands/status.ts")).runStatus(openContext(program)));

  program.command("diff")
    .description("compare a folder with its backup by content; exit 1 if they differ")
    .argument("<folder>", "the folder to compare")
    .addOption(asOption())
    .addOption(excludeOption())
    .addHelpText(
      "after",
      examples("larder diff ~/Documents", "larder diff ~/code --exclude node_modules"),
    )
    .action(async (folder, options) =>
      (await import("./commands/diff.ts")).runDiff(openContext(program), folder, options)
    );

  program.command("verify")
    .description("have the server read all that it holds; exit 1 if a file is damaged")
    .addHelpText("after", examples("larder verify", "larder verify --json"))
    .action(async () => (await import("./commands/verify.ts")).runVerify(openContext(program)));

  program.command("dismiss")
    .description("close an alert")
    .argument("<id>", "as status shows it")
    .addHelpText("after", examples("larder dismiss 3fa85f64"))
    .action(async (id: string) =>
      (await import("./commands/alerts.ts")).runDismiss(openContext(program), id)
    );

  program.command("test-alert")
    .description("have the server send a test message to its webhook")
    .addHelpText("after", examples("larder test-alert"))
    .action(async () => (await import("./commands/alerts.ts")).runTestAlert(openContext(program)));
}

function addHistoryCommands(program: Command): void {
  program.command("points")
    .description("list a folder's restore points, newest first")
    .argument("<remote>", SYNCED_PATH)
    .addHelpText("after", examples("larder points laptop/Documents"))
    .action(async (remote) =>
      (await import("./commands/points.ts")).runPoints(openContext(program), remote)
    );

  program.command("pin")
    .description("keep a restore point whatever the policy (default: the newest)")
    .argument("<remote>", SYNCED_PATH)
    .addOption(atOption())
    .option("--note <text>", "why it is kept")
    .addHelpText("after", examples('larder pin laptop/Documents --note "before the upgrade"'))
    .action(async (remote, options) =>
      (await import("./commands/points.ts")).runPin(openContext(program), remote, options)
    );

  program.command("unpin")
    .description("let a pinned restore point be pruned again")
    .argument("<remote>", SYNCED_PATH)
    .addOption(atOption())
    .addHelpText("after", examples("larder unpin laptop/Documents --at 2026-03-14T15:30:00.250Z"))
    .action(async (remote, options) =>
      (await import("./commands/points.ts")).runUnpin(openContext(program), remote, options)
    );

  program.command("prune")
    .description("thin out old restore points and versions, and free their space")
    .option("--keep <policy>", "what stays (default: the server's --keep)", checkedPolicy)
    .option("--dry-run", "show what would go, and remove nothing")
    .addHelpText("after", examples("larder prune --keep all=7d,daily=30d,weekly=1y --dry-run"))
    .action(async (options) =>
      (await import("./commands/prune.ts")).runPrune(openContext(program), options)
    );

  program.command("purge")
    .description("remove a path with all its history, for good")
    .argument("<remote>", "a folder or file on the server")
    .option("--dry-run", "show what would go, and remove nothing")
    .option("--yes", "do not ask")
    .addHelpText("after", examples("larder purge laptop/code/.env"))
    .action(async (remote, options) =>
      (await import("./commands/purge.ts")).runPurge(openContext(program), remote, options)
    );
}

function addSetupCommands(program: Command): void {
  program.command("login")
    .description("check a server and a token, and save them for later commands")
    .argument("<url>", "the server's address")
    .addOption(
      new Option("--fingerprint <sha256>", "pin the certificate with this fingerprint, unasked")
        .argParser(flagParser(parseFingerprint)),
    )
    .addHelpText("after", examples("larder login https://nas.local:9090"))
    .action(async (url, options) =>
      (await import("./commands/login.ts")).runLogin(program.opts(), url, options)
    );

  program.command("logout")
    .description("forget the saved login")
    .addHelpText("after", examples("larder logout"))
    .action(async () => (await import("./commands/login.ts")).runLogout(program.opts()));

  addServiceFlags(program.command("service"))
    .description("print or install a service that keeps a folder backed up")
    .argument("<folder>", "the folder to back up")
    .option("--as <remote>", "its place on the server, as for sync")
    .addOption(settleOption())
    .addOption(excludeOption())
    .addHelpText("after", examples("larder service ~/Documents --install"))
    .action(async (folder, _, command) =>
      (await import("./commands/service.ts")).runSyncService(command, folder)
    );
}

function addTokenCommands(program: Command): void {
  const token = program.command("token")
    .description("give each device a token of its own, or take one back")
    .addHelpText("after", examples("larder token add laptop", "larder token revoke laptop"));

  token.command("add")
    .description("make a token and print it, this once")
    .argument("<name>", "the device's name")
    .option("--path <prefix>", "the subtree that it reaches (default: its name)")
    .addOption(new Option("--role <role>", "what it may do").choices(ROLES).default("backup"))
    .option("--quota <size>", "the most that all its versions may take: 50G", flagParser(parseSize))
    .addHelpText(
      "after",
      examples(
        "larder token add laptop --quota 200G > laptop.token",
        "larder token add tv --path laptop/Photos --role read",
      ),
    )
    .action(async (name, options) =>
      (await import("./commands/token.ts")).runTokenAdd(openContext(program), name, options)
    );

  token.command("list")
    .description("list the tokens, without their secrets")
    .addHelpText("after", examples("larder token list", "larder token list --json"))
    .action(async () => (await import("./commands/token.ts")).runTokenList(openContext(program)));

  token.command("revoke")
    .description("end a token at once; its backups stay")
    .argument("<name>", "the token's name")
    .addHelpText("after", examples("larder token revoke laptop"))
    .action(async (name) =>
      (await import("./commands/token.ts")).runTokenRevoke(openContext(program), name)
    );
}
