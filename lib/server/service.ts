/** `larder-server service`. */
import type { Command } from "commander";
import { ownCommand, typedFlags } from "../system/service/arguments.ts";
import { runService } from "../system/service/service.ts";
import { resolveSettings } from "./flags.ts";
import { urlOf } from "./mirrors/places.ts";

export function serverService(command: Command): Promise<void> {
  // Bad settings are refused now, not at the next boot. The default folder depends on variables.
  const { data, alertUrl, mirrors = [] } = resolveSettings(command);
  const typed = typedFlags(command, Deno.args, Deno.env.toObject());
  // Every user of the machine can read a command line, and the webhook's address is a secret.
  const kept = typed.filter((flag) => !flag.startsWith("--alert-url="));
  // A variable may name several, and a directory must be absolute.
  const others = kept.filter((flag) => !flag.startsWith("--mirror="));
  const flags = others.length === kept.length
    ? kept
    : [...others, ...mirrors.map((each) => `--mirror=${urlOf(each)}`)];
  const isPlaced = flags.some((flag) => /^--(data|config)=/.test(flag));
  return runService(
    {
      name: "larder-server",
      description: "Larder backup server",
      command: [...ownCommand("server.ts"), ...flags, ...isPlaced ? [] : [`--data=${data}`]],
      variables: kept.length < typed.length ? { LARDER_ALERT_URL: alertUrl! } : {},
    },
    command.opts(),
    "Give it files instead: admin-token in the data directory, --s3-credentials, --tls-key.",
  );
}
