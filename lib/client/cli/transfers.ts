/** The commands that move one file. */
import { type Command, Option } from "commander";
import { examples } from "../../system/program.ts";
import { atOption, contextOf, wholeNumberUpTo } from "./options.ts";

/** Enough to fill a long link, and few enough to leave room for others on it. */
const DEFAULT_CONNECTIONS = 4;
/** Each one holds a batch in memory on both sides. */
const MAX_CONNECTIONS = 32;

export function addPut(program: Command): void {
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
      const { runPut } = await import("../commands/put.ts");
      await runPut(contextOf(program), file, remote, options);
    });
}

export function addGet(program: Command): void {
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
      const { runGet } = await import("../commands/get.ts");
      await runGet(contextOf(program), remote, file ?? ".", options);
    });
  leaveVersionFlagTo("get", program);
}

function connectionsOption(): Option {
  return new Option("--connections <n>", "how many connections to use at once")
    .argParser(wholeNumberUpTo(MAX_CONNECTIONS, `Give a number from 1 to ${MAX_CONNECTIONS}.`))
    .default(DEFAULT_CONNECTIONS);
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
