/** The client's command line. Each action imports its own module, so a start loads only that. */
import { type Command, InvalidArgumentError, Option } from "commander";
import { LarderError } from "../core/errors.ts";
import { SECOND } from "../core/limits.ts";
import { isoTime, parseDuration, parseSize, parseTime } from "../core/units.ts";
import { examples, flagParser, newProgram } from "../system/program.ts";
import { type ClientContext, openContext } from "./context.ts";
import { parseFingerprint } from "./tls/settings.ts";
import { addToken } from "./token_program.ts";

/** Long enough for an editor or a compiler to finish writing. */
export const DEFAULT_SETTLE_MS = 3 * SECOND;
/** Enough to fill a long link, and few enough to leave room for others on it. */
const DEFAULT_CONNECTIONS = 4;
/** Each one holds a batch in memory on both sides. */
const MAX_CONNECTIONS = 32;

export function clientProgram(): Command {
  const program = newProgram("larder")
    .description("Back up folders to a Larder server, and get them back.")
    .addOption(
      new Option("--server <url>", "the server's address (default: the one on this machine)")
        .env("LARDER_SERVER"),
    )
    .addOption(
      new Option("--token-file <file>", "read the token from a file instead of LARDER_TOKEN")
        .env("LARDER_TOKEN_FILE"),
    )
    .addOption(new Option("--ca <file>", "also trust this authority (PEM)").env("LARDER_CA"))
    .addOption(new Option("--cert <file>", "this device's certificate (PEM)").env("LARDER_CERT"))
    .addOption(
      new Option("--key <file>", "its key; a password goes in LARDER_KEY_PASSWORD").env(
        "LARDER_KEY",
      ),
    )
    .addOption(
      new Option("--state <dir>", "where the client remembers what it sent").env("LARDER_STATE"),
    )
    .addOption(
      new Option("--limit-rate <size>", "the most bytes a second, both ways together: 500K, 5M")
        .env("LARDER_LIMIT_RATE").argParser(flagParser(parseSize)),
    )
    .addOption(
      new Option("--stall-timeout <duration>", "send a silent request again after (default: 15s)")
        .env("LARDER_STALL_TIMEOUT").argParser(flagParser(parseTimeout)),
    )
    .option("--json", "print results as JSON, one object a line")
    .addHelpText(
      "after",
      examples(
        "larder sync ~/Documents",
        "larder status",
        'larder restore laptop/Documents ./recovered --at "2h ago"',
      ),
    );
  for (
    const add of [
      addSync,
      addRestore,
      addPut,
      addGet,
      addLs,
      addVersions,
      addStatus,
      addDiff,
      addVerify,
      addLogin,
    ]
  ) {
    add(program);
  }
  addToken(program, () => contextOf(program));
  return program;
}

function parseTimeout(text: string): number {
  const ms = parseDuration(text);
  if (ms > 0) return ms;
  throw new LarderError("usage", "A timeout cannot be zero.", "Write a duration such as 15s.");
}

function contextOf(program: Command): ClientContext {
  return openContext(program.opts());
}

function atOption(): Option {
  return new Option("--at <time>", 'as it was then: 2026-03-14, "2026-03-14 15:30", "2h ago"')
    .argParser(flagParser((text) => isoTime(parseTime(text, Date.now()))));
}

function excludeOption(): Option {
  return new Option("--exclude <pattern>", "leave out what a gitignore pattern matches; may repeat")
    .argParser((pattern, earlier: string[]) => [...earlier, pattern]).default([], "none");
}

function wholeNumberUpTo(most: number, hint: string): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(hint);
  };
}

function connectionsOption(): Option {
  return new Option("--connections <n>", "how many connections to use at once")
    .argParser(wholeNumberUpTo(MAX_CONNECTIONS, `Give a number from 1 to ${MAX_CONNECTIONS}.`))
    .default(DEFAULT_CONNECTIONS);
}

function addSync(program: Command): void {
  program.command("sync")
    .description("back up a folder, then keep watching it")
    .argument("<folder>", "the folder to back up")
    .option(
      "--as <remote>",
      "its place on the server (default: <token's prefix or host name>/<folder name>)",
    )
    .option("--once", "make one pass and exit, without waiting for files to settle")
    .addOption(
      new Option("--settle <duration>", "how long a file must rest before it is sent")
        .argParser(flagParser(parseDuration)).default(DEFAULT_SETTLE_MS, "3s"),
    )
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
      const { runSync } = await import("./commands/sync.ts");
      await runSync(contextOf(program), folder, options);
    });
}

function addRestore(program: Command): void {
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
      const { runRestore } = await import("./commands/restore.ts");
      await runRestore(contextOf(program), remote, target, options);
    });
}

function addPut(program: Command): void {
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
    .action(async (file, remote, options) => {
      const { runPut } = await import("./commands/put.ts");
      await runPut(contextOf(program), file, remote, options);
    });
}

function addGet(program: Command): void {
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
    .action(async (remote, file, options) => {
      const { runGet } = await import("./commands/get.ts");
      await runGet(contextOf(program), remote, file ?? ".", options);
    });
  leaveVersionFlagTo("get", program);
}

/** Global flags may follow the command, so the program would take `--version` for its own. */
function leaveVersionFlagTo(name: string, program: Command): void {
  const parseOptions = program.parseOptions.bind(program);
  program.parseOptions = (args) => {
    const command = args.find((arg) => program.commands.some((each) => each.name() === arg));
    const own = program.options.find(({ long }) => long === "--version");
    if (own && command === name) Object.assign(own, { flags: own.short, long: undefined });
    return parseOptions(args);
  };
}

function addLs(program: Command): void {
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
      const { runLs } = await import("./commands/ls.ts");
      await runLs(contextOf(program), remote ?? "", options);
    });
}

function addVersions(program: Command): void {
  program.command("versions")
    .description("list every version of one path, newest first")
    .argument("<remote>", "a path on the server")
    .addHelpText("after", examples("larder versions laptop/Documents/plan.txt"))
    .action(async (remote) => {
      const { runVersions } = await import("./commands/versions.ts");
      await runVersions(contextOf(program), remote);
    });
}

function addStatus(program: Command): void {
  program.command("status")
    .description("show what is safe, since when, and what was left out")
    .addHelpText("after", examples("larder status", "larder status --json"))
    .action(async () => {
      const { runStatus } = await import("./commands/status.ts");
      await runStatus(contextOf(program));
    });
}

function addDiff(program: Command): void {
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
      const { runDiff } = await import("./commands/diff.ts");
      await runDiff(contextOf(program), folder, options);
    });
}

function addVerify(program: Command): void {
  program.command("verify")
    .description("have the server read all that it holds; exit 1 if a file is damaged")
    .addHelpText("after", examples("larder verify", "larder verify --json"))
    .action(async () => {
      const { runVerify } = await import("./commands/verify.ts");
      await runVerify(contextOf(program));
    });
}

function addLogin(program: Command): void {
  const load = () => import("./commands/login.ts");
  program.command("login")
    .description("check a server and a token, and save them for later commands")
    .argument("<url>", "the server's address")
    .addOption(
      new Option("--fingerprint <sha256>", "pin the certificate with this fingerprint, unasked")
        .argParser(flagParser(parseFingerprint)),
    )
    .addHelpText("after", examples("larder login https://nas.local:9090"))
    .action(async (url, options) => (await load()).runLogin(program.opts(), url, options));
  program.command("logout")
    .description("forget the saved login")
    .addHelpText("after", examples("larder logout"))
    .action(async () => (await load()).runLogout(program.opts()));
}
