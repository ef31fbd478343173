/**
 * The client's command line, and the only part of the client that prints.
 *
 * This file has the flags that all commands take, and `command_list.ts` declares each command. Its
 * action makes a `ClientContext` and loads a module from `commands/`, which checks the arguments,
 * calls the other folders and prints the result: as text, or with `--json` as one object a line.
 * Results go to standard output, and progress and warnings to standard error.
 */
import { type Command, Option } from "commander";
import { LarderError } from "../../core/errors.ts";
import { parseDuration, parseRate } from "../../core/units.ts";
import { flagParser, newProgram } from "../../system/program.ts";
import { suggestCommands } from "../../system/suggestions.ts";
import { addCommands } from "./command_list.ts";
import { leaveVersionFlagToCommands } from "./flags.ts";

/** What other tools call these commands. */
const OTHER_NAMES = {
  add: ["backup", "init", "watch", "track"],
  sync: ["start", "run", "push"],
  restore: ["rollback", "revert", "checkout", "extract"],
  "restore, with --at the time that `larder points` marks as before a restore": ["undo"],
  ls: ["list", "dir", "browse"],
  versions: ["history", "log", "version"],
  points: ["snapshots"],
  find: ["search"],
  get: ["download", "cat", "pull"],
  put: ["upload"],
  remove: ["rm", "delete", "stop"],
  prune: ["forget"],
  verify: ["check"],
  service: ["install", "uninstall", "daemon"],
};

export function clientProgram(): Command {
  const program = newProgram("larder")
    .description("Back up folders to a Larder server, and get them back.")
    .addOption(flag("--server <url>", "the server's address (default: the one on this machine)"))
    .addOption(flag("--token-file <file>", "read the token from a file instead of LARDER_TOKEN"))
    .addOption(flag("--ca <file>", "also trust this authority (PEM)"))
    .addOption(flag("--cert <file>", "this device's certificate (PEM)"))
    .addOption(flag("--key <file>", "its key; a password goes in LARDER_KEY_PASSWORD"))
    .addOption(flag("--state <dir>", "holds the login, the list of folders, and what was sent"))
    .addOption(
      flag("--limit-rate <rate>", "the most speed, both ways together: 5MB/s, 10Mbit")
        .argParser(flagParser(parseRate)),
    )
    .addOption(
      flag("--stall-timeout <duration>", "send a silent request again after (default: 15s)")
        .argParser(flagParser(parseTimeout)),
    )
    .option("--json", "print results as JSON, one object a line")
    .addHelpText(
      "after",
      `
To start:
  larder add ~/Documents ~/Pictures    choose what to back up
  larder sync                          back it up, and keep watching
  larder service --install             or do that in the background, for good

To get something back, from within a folder that is backed up:
  larder undelete plan.txt                  a deleted file
  larder restore plan.txt --at yesterday    an earlier version
  larder restore . --at "2h ago" --delete   the whole folder as it was

Each command has its own --help, with examples.`,
    );
  addCommands(program);
  leaveVersionFlagToCommands(program);
  suggestCommands(program, OTHER_NAMES);
  return program;
}

/** A variable can stand in for it: LARDER_TOKEN_FILE for `--token-file`. */
function flag(spelling: string, description: string): Option {
  const option = new Option(spelling, description);
  return option.env(`LARDER_${option.name().toUpperCase().replaceAll("-", "_")}`);
}

function parseTimeout(text: string): number {
  const ms = parseDuration(text);
  if (ms > 0) return ms;
  throw new LarderError("usage", "A timeout cannot be zero.", "Write a duration such as 15s.");
}
