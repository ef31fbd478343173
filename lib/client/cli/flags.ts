/** The commands' flags that are shared, or need parsing. */
import { type Command, InvalidArgumentError, Option } from "commander";
import { parsePolicy } from "../../core/policy.ts";
import { parseDuration } from "../../core/units.ts";
import { flagParser } from "../../system/program.ts";

/** Enough to fill a long link, and few enough to leave room for others on it. */
const DEFAULT_CONNECTIONS = 4;
/** Each one holds a batch in memory on both sides. */
const MAX_CONNECTIONS = 32;

export function asOption(): Option {
  const fallback = "<token's prefix or host name>/<folder name>";
  return new Option("--as <remote>", `its place on the server (default: ${fallback})`);
}

export function atOption(): Option {
  return new Option("--at <time>", 'as it was then: yesterday, "2h ago", "2026-03-14 15:30"');
}

export function versionOption(): Option {
  return new Option("--version <id>", "this version, as `versions` numbers it").conflicts("at")
    .argParser(wholeNumberUpTo(Number.MAX_SAFE_INTEGER, "Give a number from `versions`."));
}

export function excludeOption(): Option {
  return new Option("--exclude <pattern>", "leave out a path, or a gitignore pattern; may repeat")
    .argParser((pattern, earlier: string[]) => [...earlier, pattern]).default([], "none");
}

/** The settings of a folder, which `add` remembers. */
export function addFolderOptions<Own extends Command>(command: Own): Own {
  return command.addOption(excludeOption()).addOption(asOption()).addOption(beforeOption())
    .addOption(afterOption()).addOption(settleOption());
}

function beforeOption(): Option {
  return new Option("--before <command>", "run this before each pass; if it fails, there is none");
}

function afterOption(): Option {
  return new Option("--after <command>", "run this after each pass, also one that failed");
}

export function wholeNumberUpTo(most: number, hint: string): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(hint);
  };
}

function settleOption(): Option {
  return new Option(
    "--settle <duration>",
    "how long a file must rest before it is sent (default: 3s)",
  )
    .argParser(flagParser(parseDuration));
}

export function connectionsOption(): Option {
  return new Option("--connections <n>", "how many connections to use at once")
    .argParser(wholeNumberUpTo(MAX_CONNECTIONS, `Give a number from 1 to ${MAX_CONNECTIONS}.`))
    .default(DEFAULT_CONNECTIONS);
}

/** The server is sent the text, but a typo is told here. */
export const checkedPolicy = flagParser((policy) => {
  parsePolicy(policy);
  return policy;
});

/**
 * Global flags may follow the command, so the program would take `--version 29` for its own, print
 * its version and report success. With a value, the flag is the command's, to take or to refuse.
 */
export function leaveVersionFlagToCommands(program: Command): void {
  const parseOptions = program.parseOptions.bind(program);
  program.parseOptions = (args) => {
    const at = args.findIndex((arg) => program.commands.some((each) => each.name() === arg));
    const command = program.commands.find((each) => each.name() === args[at]);
    const hasValue = args.some((arg, i) =>
      i > at &&
      (arg.startsWith("--version=") || (arg === "--version" && /^\d/.test(args[i + 1] ?? "")))
    );
    // Alone after the command, it still asks for the program's version.
    const lacksValue = args.includes("--version", at) && args.length > at + 2 &&
      command?.options.some(({ long }) => long === "--version");
    const own = program.options.find(({ long }) => long === "--version");
    if (own && command && (lacksValue || hasValue)) {
      Object.assign(own, { flags: own.short, long: undefined });
    }
    return parseOptions(args);
  };
}
