/** The command line that a service is to run, from the one that asked for the service. */
import { join } from "node:path";
import type { Command, Option } from "commander";
import { userPath } from "../user_folders.ts";

/** How to start this very program again, from anywhere. */
export function ownCommand(script: "server.ts" | "client.ts"): string[] {
  if (Deno.build.standalone) return [Deno.execPath()];
  const project = join(import.meta.dirname!, "../../..");
  const config = join(project, "deno.json");
  return [
    Deno.execPath(),
    "run",
    "--quiet",
    "--allow-all",
    "--config",
    config,
    join(project, script),
  ];
}

/**
 * The flags as they were typed, for a service that starts in another directory and without the
 * user's variables: paths become absolute, and what a `LARDER_*` variable set becomes a flag.
 */
export function typedFlags(
  command: Command,
  args: string[],
  variables: Record<string, string>,
): string[] {
  const options = [...command.options, ...command.parent!.options]
    .filter(({ long }) => !["--install", "--for", "--version"].includes(long!));
  const written = (option: Option, value: string): string =>
    `${option.long}=${/<(file|dir|folder)>/.test(option.flags) ? userPath(value) : value}`;
  const flags = new Map<Option, string[]>();
  for (let i = 0; i < args.length && args[i] !== "--"; i++) {
    const [, name, value] = /^([^=]*)(?:=(.*))?$/s.exec(args[i])!;
    const option = options.find(({ long, short }) => name === long || name === short);
    if (!option) continue;
    const flag = option.required ? written(option, value ?? args[++i]) : option.long!;
    flags.set(option, [...flags.get(option) ?? [], flag]);
  }
  for (const option of options.filter((each) => !flags.has(each))) {
    const value = variables[variableOf(option)];
    // PEM text is a secret, and must not land in a file that others may read.
    if (!value || value.includes("-----BEGIN")) continue;
    if (option.required) flags.set(option, [written(option, value)]);
    else if (/^(true|yes|on|1)$/i.test(value)) flags.set(option, [option.long!]);
  }
  return [...flags.values()].flat();
}

function variableOf({ long }: Option): string {
  return `LARDER_${long!.slice(2).toUpperCase().replaceAll("-", "_")}`;
}
