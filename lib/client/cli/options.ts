/** What several commands share. */
import { type Command, InvalidArgumentError, Option } from "commander";
import { isoTime, parseTime } from "../../core/units.ts";
import { flagParser } from "../../system/program.ts";
import { type ClientContext, openContext } from "../context.ts";

export function contextOf(program: Command): ClientContext {
  return openContext(program.opts());
}

export function atOption(): Option {
  return new Option("--at <time>", 'as it was then: 2026-03-14, "2026-03-14 15:30", "2h ago"')
    .argParser(flagParser((text) => isoTime(parseTime(text, Date.now()))));
}

export function excludeOption(): Option {
  return new Option("--exclude <pattern>", "leave out what a gitignore pattern matches; may repeat")
    .argParser((pattern, earlier: string[]) => [...earlier, pattern]).default([], "none");
}

export function wholeNumberUpTo(most: number, hint: string): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(hint);
  };
}
