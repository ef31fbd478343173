import { hash } from "node:crypto";
import { basename } from "node:path";
import type { Command } from "commander";
import { counted } from "../../../core/text.ts";
import { print, printStderr } from "../../../system/program.ts";
import { ownCommand, typedFlags } from "../../../system/service/arguments.ts";
import {
  installedServices,
  runService,
  uninstallService,
} from "../../../system/service/service.ts";
import { userPath } from "../../../system/user_folders.ts";
import { checkIsFolder } from "../../backup/folder.ts";
import { changeSettings, readSettings } from "../../backup/settings.ts";
import { stateDirectoryOf } from "../context.ts";
import { type FolderFlags, typedSettings } from "../typed_folders.ts";

/** The one service for all folders that were added. */
const FOR_ALL = "larder";

/** With a folder, the service is for that alone. */
export async function runSyncService(command: Command, typedFolder?: string): Promise<void> {
  const options = command.opts<FolderFlags & { install?: boolean; uninstall?: boolean }>();
  const folder = typedFolder === undefined ? undefined : userPath(typedFolder);
  const name = folder ? nameFor(folder) : FOR_ALL;
  if (options.uninstall) {
    if (!await uninstallService(name)) print("That service is not installed.");
    return remarkOnOthers("To remove one,", name);
  }
  const [typed] = typedSettings(typedFolder === undefined ? [] : [typedFolder], options);
  if (folder) checkIsFolder(folder, typedFolder!, Boolean(options.before));
  else await prepareList(command, options);
  // The service starts in another directory, where a typed path would mean something else.
  const patterns = [...typed?.exclude ?? options.exclude];
  const flags = typedFlags(command, Deno.args, Deno.env.toObject()).map((flag) =>
    flag.startsWith("--exclude=") && patterns.length > 0 ? `--exclude=${patterns.shift()}` : flag
  );
  await runService(
    {
      name,
      description: folder ? `Larder backup of ${folder}` : "Larder backup",
      command: [...ownCommand("client.ts"), "sync", ...folder ? [folder] : [], ...flags],
    },
    command.opts(),
    "Run `larder login`, or give --token-file.",
  );
  if (!folder && options.install) {
    remarkOnOthers("To leave a folder to this one, add it, and", name);
  }
}

/** As release 0.1 named it. The hash keeps two folders of one name apart. */
function nameFor(folder: string): string {
  const label = basename(folder).replace(/[^A-Za-z0-9]+/g, "-").slice(0, 40);
  return `larder-${label}-${hash("sha256", folder).slice(0, 6)}`.replace(/-+/g, "-");
}

/** A client ends at once if there is no list, and waits if that is empty. */
async function prepareList(command: Command, { install }: { install?: boolean }): Promise<void> {
  const stateDirectory = stateDirectoryOf(command.optsWithGlobals().state);
  if (readSettings(stateDirectory)?.length) return;
  if (install) await changeSettings(stateDirectory, {});
  printStderr("No folder has been added yet. Add one, as in: larder add ~/Documents");
}

function remarkOnOthers(lead: string, name: string): void {
  const others = installedServices().filter((each) => /-[\da-f]{6}$/.test(each));
  if (name !== FOR_ALL || others.length === 0) return;
  printStderr(
    `Single folders have ${counted(others.length, "service")} of their own: ${others.join(", ")}.`,
  );
  printStderr(`${lead} run: larder service FOLDER --uninstall`);
}
