/** `larder-server service`. */
import type { Command } from "commander";
import { parsePolicy } from "../core/policy.ts";
import { print } from "../system/program.ts";
import { ownCommand, typedFlags } from "../system/service/arguments.ts";
import { runService, uninstallService } from "../system/service/service.ts";
import { resolveSettings } from "./flags.ts";
import { urlOf } from "./mirrors/places.ts";

const NAME = "larder-server";

export async function serverService(command: Command): Promise<void> {
  if (command.opts().uninstall) {
    if (!await uninstallService(NAME)) print("The server's service is not installed.");
    return;
  }
  // Bad settings are refused now, not at the next boot. The default folder depends on variables.
  const { data, alertUrl, keep, mirrors = [] } = resolveSettings(command);
  if (keep !== undefined) parsePolicy(keep);
  const typed = typedFlags(command, Deno.args, Deno.env.toObject());
  // Every user of the machine can read a command line, and the webhook's address is a secret.
  const kept = typed.filter((flag) => !flag.startsWith("--alert-url="));
  // A variable may name several, and a directory must be absolute.
  const others = kept.filter((flag) => !flag.startsWith("--mirror="));
  const flags = others.length === kept.length
    ? kept
    : [...others, ...mirrors.map((each) => `--mirror=${urlOf(each)}`)];
  const isPlaced = flags.some((flag) => /^--(data|config)=/.test(flag));
  await runService(
    {
      name: NAME,
      description: "Larder backup server",
      command: [...ownCommand("server.ts"), ...flags, ...isPlaced ? [] : [`--data=${data}`]],
      variables: kept.length < typed.length ? { LARDER_ALERT_URL: alertUrl! } : {},
    },
    command.opts(),
    "Give it files instead: admin-token in the data directory, --s3-credentials, --tls-key.",
  );
}
