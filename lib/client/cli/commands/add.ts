import { existsSync } from "node:fs";
import { asLarderError, hasCode, LarderError } from "../../../core/errors.ts";
import { isWithin, parseTypedPath } from "../../../core/paths.ts";
import type { FolderStatus } from "../../../core/protocol.ts";
import { commandLine, quoted } from "../../../core/text.ts";
import { printStderr } from "../../../system/program.ts";
import { addByTakingOver, requireOwnPlaces, retire } from "../../backup/adding.ts";
import { excluderOf } from "../../backup/exclusions.ts";
import { checkIsFolder, locateFolder } from "../../backup/folder.ts";
import { remoteOf, settingsOf } from "../../backup/local_folders.ts";
import { holdsMostOf, isFromHere, takeOverCommand } from "../../backup/moved.ts";
import { readNotes } from "../../backup/notes.ts";
import { runningFolders } from "../../backup/running/questions.ts";
import {
  changeSettings,
  type FolderSettings,
  mergedSettings,
  readSettings,
} from "../../backup/settings.ts";
import { stateFile } from "../../backup/state.ts";
import { pathBelow } from "../../fs/platform.ts";
import { Source } from "../../fs/source.ts";
import { type ClientContext, printResult } from "../context.ts";
import {
  backupsIfReachable,
  earlierBackup,
  type FolderFlags,
  typedSettings,
  wantsHistory,
} from "../typed_folders.ts";

interface Addition {
  settings: FolderSettings;
  takesOver: boolean;
  /** Where the folder was backed up to until now. */
  formerPlace?: string;
}

/** Checks all folders before it adds any. It needs no server, unless a backup is taken over. */
export async function runAdd(
  context: ClientContext,
  names: string[],
  flags: FolderFlags & { takeOver?: boolean },
): Promise<void> {
  const { stateDirectory } = context;
  const remembered = readSettings(stateDirectory) ?? [];
  const typed = typedSettings(names, flags);
  for (const { folder, before } of typed) {
    const isExpected = Boolean(before || settingsOf(remembered, folder));
    try {
      checkIsFolder(locateFolder(folder, flags.as).root, folder, isExpected);
    } catch (error) {
      const { code, message, hint } = asLarderError(error);
      throw new LarderError(code, `${message} Nothing was added.`, hint);
    }
  }
  const backups = flags.takeOver
    ? (await context.api.status()).folders
    : await backupsIfReachable(context);
  const additions: Addition[] = [];
  for (const each of typed) {
    const earlier = settingsOf(remembered, each.folder) ?? asSynced(context, each, backups);
    const addition = {
      settings: mergedSettings(earlier, each),
      takesOver: Boolean(flags.takeOver),
    };
    if (backups) await choosePlace(context, addition, backups);
    additions.push({ ...addition, formerPlace: earlier?.as });
  }
  const plain = additions.filter(({ takesOver }) => !takesOver).map(({ settings }) => settings);
  requireOwnPlaces(additions.map(({ settings }) => settings), []);
  requireOwnPlaces(plain, remembered);

  await changeSettings(stateDirectory, { set: plain });
  for (const { settings, takesOver } of additions) {
    if (takesOver) await addByTakingOver(context, { ...settings, as: settings.as! });
    printAdded(context, settingsOf(readSettings(stateDirectory), settings.folder)!);
  }
  remarkOnNesting(readSettings(stateDirectory)!, additions.map(({ settings }) => settings));
  if (!backups) {
    printStderr("The server could not be asked. Before the first backup, see `larder login`.");
  }
  await sayWhatIsNext(context, additions.map(({ settings }) => settings.folder));
  // By now a running client has let go of the places that the folders have left.
  for (const { settings: { folder, as }, formerPlace } of backups ? additions : []) {
    const { root, remote } = locateFolder(folder, formerPlace ?? as);
    if (remote === locateFolder(folder, as).remote) continue;
    await retire(context, { root, remote }).catch((error) => {
      if (!hasCode(error, "server-too-old")) throw error;
    });
  }
}

async function choosePlace(
  context: ClientContext,
  addition: Addition,
  backups: FolderStatus[],
): Promise<void> {
  const { settings } = addition;
  const moved = settings.as === undefined && await earlierBackup(context, settings.folder, backups);
  if (moved && !addition.takesOver) {
    // A second backup would also lack the exclusions of the first.
    if (!Deno.stdin.isTerminal()) {
      throw new LarderError(
        "usage",
        "There is no terminal at which to ask whether to go on with that history. Nothing was added.",
        "To start a new one, name its place with --as. To go on with it: " +
          takeOverCommand(settings.folder, moved.path),
      );
    }
    addition.takesOver = await wantsHistory(context);
  }
  settings.as ??= moved && addition.takesOver ? moved.path : await remoteOf(context, settings);
  if (!addition.takesOver) await requireFreePlace(context, settings, backups);
}

/** A folder that has been synced goes on in the same place, and with the same exclusions. */
function asSynced(
  { stateDirectory }: ClientContext,
  { folder, exclude }: FolderSettings,
  backups: FolderStatus[] | undefined,
): FolderSettings | undefined {
  const { root } = locateFolder(folder, undefined);
  const own = backups?.filter((each) => each.source === root && isFromHere(stateDirectory, each));
  const note = readNotes(stateDirectory)
    .find((each) => each.root === root && (own?.some(({ path }) => path === each.remote) ?? true));
  const as = note?.remote ?? own?.[0]?.path;
  if (as && !note && exclude.length === 0) {
    printStderr(
      `warning: ${quoted(folder)} has a backup already, but it is not known what that excluded. ` +
        "If it had --exclude flags, add it again with them before the next pass.",
    );
  }
  return as && { folder, as, exclude: note?.exclude ?? [] };
}

/** The first pass would be refused too, but perhaps where nobody sees it. */
async function requireFreePlace(
  { api, stateDirectory }: ClientContext,
  { folder, as }: FolderSettings,
  backups: FolderStatus[],
): Promise<void> {
  const { root, remote } = locateFolder(folder, as);
  const { prefix, role } = await api.whoami();
  if (role === "read" || !isWithin(remote, prefix)) {
    throw new LarderError(
      "forbidden",
      `This token may not back up to ${quoted(remote)}.`,
      role === "read"
        ? "Log in with one that has the role backup."
        : `Give --as a place within ${quoted(prefix)}.`,
    );
  }
  const other = backups.find((each) =>
    (isWithin(each.path, remote) || isWithin(remote, each.path)) &&
    !(each.path === remote && each.source === root && isFromHere(stateDirectory, each))
  );
  if (!other) {
    return await requireSameFolder(
      { api, stateDirectory },
      folder,
      root,
      backups.find(({ path }) => path === remote),
    );
  }
  const hint = other.path === remote
    ? ` If this is that folder, moved or restored: ${takeOverCommand(folder, remote)}`
    : "";
  throw new LarderError(
    "folder-taken",
    `${quoted(folder)} cannot be backed up as ${quoted(remote)}, since ${quoted(other.path)} is ` +
      `the backup of ${quoted(other.source)} on ${quoted(other.host)}.`,
    `Give it a place of its own with --as.${hint}`,
  );
}

/** A system that was installed anew has the old names, and its first pass would record all as deleted. */
async function requireSameFolder(
  { api, stateDirectory }: Pick<ClientContext, "api" | "stateDirectory">,
  folder: string,
  root: string,
  backup: FolderStatus | undefined,
): Promise<void> {
  if (!backup?.files || !existsSync(root)) return;
  if (existsSync(stateFile(stateDirectory, root, backup.path))) return;
  if (await holdsMostOf(api, backup.path, new Source(root))) return;
  throw new LarderError(
    "folder-taken",
    `${quoted(folder)} lacks most of what its backup ${
      quoted(backup.path)
    } has. Nothing was added.`,
    "On a computer that was set up anew, run `larder recover` first. To record those files as " +
      `deleted: ${takeOverCommand(folder, backup.path)}`,
  );
}

/** Each folder is backed up whole, with its own exclusions. */
function remarkOnNesting(all: FolderSettings[], added: FolderSettings[]): void {
  for (const [outer, inner] of all.flatMap((outer) => all.map((inner) => [outer, inner]))) {
    const below = pathBelow(outer.folder, inner.folder, Deno.build.os);
    if (!below || !added.some(({ folder }) => folder === outer.folder || folder === inner.folder)) {
      continue;
    }
    if (excluderOf(new Source(outer.folder), outer.exclude)(below, true)) continue;
    printStderr(
      `warning: ${quoted(outer.folder)} holds ${
        quoted(inner.folder)
      }, and backs it up too, without ` +
        `its exclusions. To prevent that: ${
          commandLine("add", [outer.folder], ["--exclude", inner.folder])
        }`,
    );
  }
}

function printAdded(context: ClientContext, settings: FolderSettings): void {
  const { folder, as, exclude } = settings;
  const place = as === undefined ? "" : ` as ${quoted(as)}`;
  const without = exclude.length > 0 ? `, without ${exclude.map(quoted).join(", ")}` : "";
  const remote = as && parseTypedPath(as);
  printResult(context, { folder, remote, exclude }, `Added ${quoted(folder)}${place}${without}.`);
}

export async function sayWhatIsNext(context: ClientContext, folders: string[]): Promise<void> {
  const running = await runningFolders(context).catch(() => []);
  printStderr(
    folders.every((folder) => running.some((each) => each.watches && each.folder === folder))
      ? "The running client takes it from here. `larder status` shows how far it is."
      : "Nothing is backed up until a client runs. Start one with `larder sync`, or for good with " +
        "`larder service --install`.",
  );
}
