/** The commands' flags that are shared, or need parsing. */
import { type Command, InvalidArgumentError, Option } from "commander";
import { SECOND } from "../../core/limits.ts";
import { parsePolicy } from "../../core/policy.ts";
import { isoTime, parseDuration, parseTime } from "../../core/units.ts";
import { flagParser } from "../../system/program.ts";

/** Long enough for an editor or a compiler to finish writing. */
export const DEFAULT_SETTLE_MS = 3 * SECOND;
/** Enough to fill a long link, and few enough to leave room for others on it. */
const DEFAULT_CONNECTIONS = 4;
/** Each one holds a batch in memory on both sides. */
const MAX_CONNECTIONS = 32;

export function asOption(): Option {
  const fallback = "<token's prefix or host name>/<folder name>";
  return new Option("--as <remote>", `its place on the server (default: ${fallback})`);
}

export function atOption(): Option {
  return new Option("--at <time>", 'as it was then: 2026-03-14, "2026-03-14 15:30", "2h ago"')
    .argParser(flagParser((text) => isoTime(parseTime(text, Date.now()))));
}

export function excludeOption(): Option {
  return new Option("--exclude <pattern>", "leave out what a gitignore pattern matches; may repeat")
    .argParser((pattern, earlier: string[]) => [...earlier, pattern]).default([], "none");
}

export function beforeOption(): Option {
  return new Option("--before <command>", "run this before each pass; if it fails, there is none");
}

export function afterOption(): Option {
  return new Option("--after <command>", "run this after each pass, also one that failed");
}

export function wholeNumberUpTo(most: number, hint: string): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(hint);
  };
}

export function settleOption(): Option {
  return new Option("--settle <duration>", "how long a file must rest before it is sent")
    .argParser(flagParser(parseDuration)).default(DEFAULT_SETTLE_MS, "3s");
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

/** Global flags may follow the command, so the program would take `--version` for its own. */
export function leaveVersionFlagTo(name: string, program: Command): void {
  const parseOptions = program.parseOptions.bind(program);
  program.parseOptions = (args) => {
    const command = args.find((arg) => program.commands.some((each) => each.name() === arg));
    const own = program.options.find(({ long }) => long === "--version");
    if (own && command === name) Object.assign(own, { flags: own.short, long: undefined });
    return parseOptions(args);
  };
}
