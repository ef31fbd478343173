/** The folders that `sync` and `add` are given, with their flags. */
import { existsSync } from "node:fs";
import { hasCode, LarderError } from "../../core/errors.ts";
import type { FolderStatus } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { userDirectory, userPath } from "../../system/user_folders.ts";
import { type FolderContext, locateFolder } from "../backup/folder.ts";
import { backupOfMoved } from "../backup/moved.ts";
import type { FolderSettings } from "../backup/settings.ts";
import { patternFor, placeIn } from "../backup/typed_patterns.ts";
import { abortable } from "../fs/abort.ts";
import { openPrompter } from "./prompts.ts";

export type FolderFlags = Omit<FolderSettings, "folder">;

/** What the flags say of each folder. An `--exclude` with a path into one of them is only for that. */
export function typedSettings(typed: string[], flags: FolderFlags): FolderSettings[] {
  const { as, before, after, settle } = flags;
  if (as !== undefined && typed.length !== 1) {
    throw new LarderError(
      "usage",
      "--as names the place of one folder.",
      "Give exactly one folder with it.",
    );
  }
  const all = Map.groupBy(typed.map((each) => locateFolder(each, as)), ({ root }) => root)
    .values().map(([{ given, root }]) => [given, root]).toArray();
  const leadsInto = (pattern: string, names: string[]): boolean =>
    /[/\\]./.test(pattern) && existsSync(userPath(pattern)) &&
    placeIn(pattern, names, userDirectory()) !== undefined;
  return all.map((names) => {
    const own = flags.exclude.filter((pattern) =>
      leadsInto(pattern, names) || !all.some((other) => leadsInto(pattern, other))
    );
    const exclude = own.map((pattern) => patternFor(pattern, names, userDirectory()));
    return { folder: names[0], as, exclude, before, after, settle };
  });
}

/** The server's folders. Nothing if it cannot be asked now, which is for a pass to deal with. */
export async function backupsIfReachable(
  { api }: FolderContext,
): Promise<FolderStatus[] | undefined> {
  const { retryForMs } = api.connection;
  api.connection.retryForMs = 0;
  try {
    return (await api.status()).folders;
  } catch (error) {
    if (hasCode(error, "unreachable", "unavailable", "unauthorized")) return undefined;
    throw error;
  } finally {
    api.connection.retryForMs = retryForMs;
  }
}

/** The backup of a folder's earlier place, if it seems to have moved. It says so. */
export async function earlierBackup(
  context: FolderContext,
  folder: string,
  backups: FolderStatus[],
): Promise<FolderStatus | undefined> {
  const { root } = locateFolder(folder, undefined);
  if (!existsSync(root) || backups.some(({ source }) => source === root)) return undefined;
  const earlier = await backupOfMoved(context, root, backups);
  if (!earlier) return undefined;
  context.reporter.log(
    `${quoted(folder)} seems to be ${quoted(earlier.source)}, renamed or moved. ` +
      `That is backed up as ${quoted(earlier.path)}.`,
  );
  return earlier;
}

/** Needs a terminal. */
export function wantsHistory({ signal }: FolderContext): Promise<boolean> {
  return abortable(openPrompter().confirm("Go on with that history?"), signal);
}
