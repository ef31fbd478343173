import { type Command, Option } from "commander";

export const MANAGERS = { linux: "systemd", darwin: "launchd", windows: "windows" } as const;

export interface ServiceFlags {
  install?: boolean;
  uninstall?: boolean;
  for?: typeof MANAGERS[keyof typeof MANAGERS];
}

export function addServiceFlags(command: Command): Command {
  return command
    .option("--install", "install it for this user and start it, instead of printing it")
    .addOption(new Option("--uninstall", "stop it and remove it").conflicts(["install", "for"]))
    .addOption(
      new Option("--for <manager>", "print it for another system")
        .choices(Object.values(MANAGERS)).conflicts("install"),
    );
}
