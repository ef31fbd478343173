/** The folders of this computer that have a backup: those that were added, and those that were synced. */
import { basename, dirname, join } from "node:path";
import { asLarderError } from "../../core/errors.ts";
import { isWithin, joinPath, type TreePath } from "../../core/paths.ts";
import { pathBelow } from "../fs/platform.ts";
import { escaped } from "../fs/raw_paths.ts";
import { type FolderContext, locateFolder, prefixFor, realPath } from "./folder.ts";
import { isFromHere } from "./moved.ts";
import { countStates, readNote, readNotes } from "./notes.ts";
import { type FolderSettings, readSettings } from "./settings.ts";
import { patternFor } from "./typed_patterns.ts";

type Context = Pick<FolderContext, "api" | "stateDirectory" | "reporter">;

export interface LocalFolder {
  /** As the user named it, and its real path. */
  folder: string;
  root: string;
  remote: TreePath;
  /** Absent if it is not known, as after a sync by release 0.1. */
  exclude?: string[];
  formerExclude?: string[];
  isAdded?: boolean;
}

export interface LocalPlace {
  folder: LocalFolder;
  /** Below the folder, and in the tree. */
  path: string;
  remote: TreePath;
}

/** Where a folder is backed up to, unless it is told otherwise. */
export async function remoteOf(
  context: Context,
  { folder, as }: Pick<FolderSettings, "folder" | "as">,
): Promise<TreePath> {
  return locateFolder(folder, as, await prefixFor(context, folder, { as, waits: false })).remote;
}

/** The settings of a folder, under whichever of its names it was added. */
export function settingsOf(
  all: FolderSettings[] | undefined,
  given: string,
): FolderSettings | undefined {
  return all?.find(({ folder }) => folder === given) ??
    all?.find(({ folder }) => leadsTo(folder) === realPath(given));
}

/** One folder that cannot be read must not stand in the way of the others. */
function leadsTo(folder: string): string {
  try {
    return realPath(folder);
  } catch {
    return folder;
  }
}

/** The likeliest first. The server is asked only if no other is found, and if it may know of more. */
async function localFolders(
  context: Context,
  test: (folder: { root: string; remote?: TreePath }) => boolean,
  { thoroughly }: { thoroughly: boolean },
): Promise<LocalFolder[]> {
  const { api, stateDirectory } = context;
  const notes = readNotes(stateDirectory);
  const added: LocalFolder[] = [];
  for (const settings of settingsIfReadable(context)) {
    const { folder } = settings;
    // The disk of some other folder may hang.
    const noted = notes.find((note) => note.folder === folder);
    if (noted && !test({ root: noted.root }) && !test({ root: folder })) continue;
    const root = leadsTo(folder);
    if (!test({ root })) continue;
    const remote = await remoteOf(context, settings);
    const note = readNote(stateDirectory, root, remote);
    // A sync that names the folder may have been given more.
    const exclude = new Set([
      ...settings.exclude.map((each) => patternFor(each, [folder, root])),
      ...note?.exclude ?? [],
    ]);
    added.push({ ...note, folder, root, remote, exclude: [...exclude], isAdded: true });
  }
  const deepestFirst = (folders: LocalFolder[]): LocalFolder[] =>
    folders.filter(test).sort((a, b) => b.root.length - a.root.length);
  const known = [...deepestFirst(added), ...deepestFirst(notes)];
  if (known.length > 0 || !(thoroughly || countStates(stateDirectory) > notes.length)) return known;
  return deepestFirst(
    (await api.status()).folders.filter((each) => isFromHere(stateDirectory, each))
      .map(({ source, path }) => ({ folder: source, root: source, remote: path })),
  );
}

/** A slip in that file must not keep anyone from their files. The notes know nearly as much. */
function settingsIfReadable({ stateDirectory, reporter }: Context): FolderSettings[] {
  try {
    return readSettings(stateDirectory) ?? [];
  } catch (error) {
    reporter.log(`warning: ${asLarderError(error).message}`);
    return [];
  }
}

/** Where an absolute path is backed up. It may be gone, and a symlink stands for itself. */
export async function placeOfLocal(
  context: Context,
  local: string,
  options = { thoroughly: true },
): Promise<LocalPlace | undefined> {
  const own = join(leadsTo(dirname(local)), basename(local));
  const target = leadsTo(local);
  const below = (root: string): string | undefined =>
    target === root ? "" : pathBelow(root, own, Deno.build.os);
  const places = (await localFolders(context, ({ root }) => below(root) !== undefined, options))
    .map((folder) => {
      const path = escaped(below(folder.root)!);
      return { folder, path, remote: joinPath(folder.remote, path) };
    });
  const differing = new Set(places.map(({ remote }) => remote));
  // One folder may exclude another that lies in it.
  for (const place of differing.size > 1 ? places : []) {
    if (await context.api.newestVersion(place.remote)) return place;
  }
  return places[0];
}

/** Where on this computer a path of the tree comes from. */
export async function placeOfRemote(
  context: Context,
  remote: TreePath,
): Promise<LocalPlace | undefined> {
  const folders = await localFolders(context, (each) => isWithin(remote, each.remote ?? ""), {
    thoroughly: true,
  });
  // Another folder may have taken the place over since.
  const claims = (await context.api.status()).folders;
  const folder = folders.find(({ root, remote }) =>
    claims.some(({ path, source }) => path === remote && source === root)
  );
  return folder && { folder, path: remote.slice(folder.remote.length + 1), remote };
}
