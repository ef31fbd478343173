import { hash } from "node:crypto";
import { basename } from "node:path";
import type { Command } from "commander";
import { ownCommand, typedFlags } from "../../../system/service/arguments.ts";
import { runService } from "../../../system/service/service.ts";
import { userPath } from "../../../system/user_folders.ts";
import { checkIsFolder } from "../../backup/folder.ts";

export function runSyncService(command: Command, typedFolder: string): Promise<void> {
  const folder = userPath(typedFolder);
  checkIsFolder(folder, typedFolder, Boolean(command.opts().before));
  const flags = typedFlags(command, Deno.args, Deno.env.toObject());
  // The hash keeps two folders of one name apart.
  const label = basename(folder).replace(/[^A-Za-z0-9]+/g, "-").slice(0, 40);
  const name = `larder-${label}-${hash("sha256", folder).slice(0, 6)}`.replace(/-+/g, "-");
  return runService(
    {
      name,
      description: `Larder backup of ${folder}`,
      command: [...ownCommand("client.ts"), "sync", folder, ...flags],
    },
    command.opts(),
    "Run `larder login`, or give --token-file.",
  );
}
