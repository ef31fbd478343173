/** `larder-server service`. */
import type { Command } from "commander";
import { ownCommand, typedFlags } from "../system/service/arguments.ts";
import { runService } from "../system/service/service.ts";
import { resolveSettings } from "./flags.ts";

export function serverService(command: Command): Promise<void> {
  // Bad settings are refused now, not at the next boot. The default folder depends on variables.
  const { data } = resolveSettings(command);
  const flags = typedFlags(command, Deno.args, Deno.env.toObject());
  const isPlaced = flags.some((flag) => /^--(data|config)=/.test(flag));
  return runService(
    {
      name: "larder-server",
      description: "Larder backup server",
      command: [...ownCommand("server.ts"), ...flags, ...isPlaced ? [] : [`--data=${data}`]],
    },
    command.opts(),
    "Give it files instead: admin-token in the data directory, --s3-credentials, --tls-key.",
  );
}
