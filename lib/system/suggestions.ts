/** Answers a mistyped command with the one that was likely meant. */
import type { Command } from "commander";
import { nearest } from "../core/spelling.ts";
import { quoted } from "../core/text.ts";

/** `otherNames` has words that people may try for each command. Call it once the commands are added. */
export function suggestCommands(program: Command, otherNames: Record<string, string[]> = {}): void {
  const names = program.commands.map((command) => command.name());
  const refuse = (typed: string): never => {
    const meant = Object.keys(otherNames).find((name) => otherNames[name].includes(typed)) ??
      nearest(typed, names) ?? names.find((name) => typed.length > 1 && name.startsWith(typed));
    const suggestion = meant ? ` Did you mean ${meant}?` : "";
    return program.error(`error: unknown command ${quoted(typed)}.${suggestion}`);
  };
  program.on("command:*", ([typed]: string[]) => refuse(typed));
  // A program with an action of its own takes the word for an argument.
  program.allowExcessArguments().hook("preAction", (_, running) => {
    if (running === program && program.args.length > 0) refuse(program.args[0]);
  });
}
