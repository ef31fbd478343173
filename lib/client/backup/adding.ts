/** Puts folders on the list of those that are backed up, and takes them off it. */
import { hasCode, LarderError } from "../../core/errors.ts";
import { isWithin, parseTypedPath, type TreePath } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { ownerOf } from "./claim.ts";
import type { FolderContext } from "./folder.ts";
import type { LocalFolder } from "./local_folders.ts";
import { readNotes } from "./notes.ts";
import { claimFolder } from "./pass.ts";
import { borrowFolder } from "./running/questions.ts";
import { changeSettings, type FolderSettings, mergedSettings, readSettings } from "./settings.ts";

/** Refuses two folders whose places overlap, since each would take the other's files for deleted. */
export function requireOwnPlaces(folders: FolderSettings[], others: FolderSettings[]): void {
  for (const [at, { folder, as }] of folders.entries()) {
    const clash = as &&
      [...others, ...folders.slice(0, at)].find((other) =>
        other.folder !== folder && other.as && overlap(parseTypedPath(as), parseTypedPath(other.as))
      );
    if (!clash) continue;
    throw new LarderError(
      "usage",
      `${quoted(folder)} would be backed up as ${quoted(as)}, where ${quoted(clash.folder)} goes.`,
      "Add it by itself, and give it a place of its own with --as. Nothing was added.",
    );
  }
}

function overlap(one: TreePath, other: TreePath): boolean {
  return isWithin(one, other) || isWithin(other, one);
}

/**
 * Goes on with a backup that another folder or computer made. That happens once, and now: a setting
 * would let two computers take turns. A folder of this computer that had the place leaves the list.
 */
export async function addByTakingOver(
  context: FolderContext,
  settings: FolderSettings & { as: string },
): Promise<void> {
  const { stateDirectory } = context;
  const earlier = (readSettings(stateDirectory) ?? []).find(({ folder, as }) =>
    folder !== settings.folder && as && parseTypedPath(as) === parseTypedPath(settings.as)
  );
  // The exclusions of a folder that was only synced hold too.
  const noted = readNotes(stateDirectory).find(({ remote }) =>
    remote === parseTypedPath(settings.as)
  );
  const set = { ...mergedSettings(earlier ?? noted, settings), folder: settings.folder };
  using folder = await borrowFolder(context, set.folder, { ...set, takeOver: true });
  await claimFolder(folder);
  await changeSettings(stateDirectory, { remove: earlier ? [earlier.folder] : [], set: [set] });
}

/** Tells the server to expect no more passes. */
export async function retire(
  { api, reporter }: FolderContext,
  { root, remote }: Pick<LocalFolder, "root" | "remote">,
): Promise<void> {
  try {
    await api.retire({ path: remote, owner: ownerOf(root, reporter) });
  } catch (error) {
    // It was never backed up, or another folder has its place by now.
    if (!hasCode(error, "conflict", "folder-taken")) throw error;
  }
}
