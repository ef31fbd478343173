/** Recognises a folder that was renamed or moved, so that its history can go on. */
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { nameOf, type TreePath } from "../../core/paths.ts";
import type { FolderStatus } from "../../core/protocol.ts";
import { commandLine } from "../../core/text.ts";
import { Source } from "../fs/source.ts";
import type { Api } from "../remote/api.ts";
import { identityOf, readNote } from "./notes.ts";
import { stateFile } from "./state.ts";

export function takeOverCommand(folder: string, remote: TreePath): string {
  return commandLine("add", [folder], ["--as", remote, "--take-over"]);
}

/** The new name of a folder that is gone, if it is still in the same directory. */
export function renamedTo(
  stateDirectory: string,
  root: string,
  remote: TreePath,
): string | undefined {
  const identity = readNote(stateDirectory, root, remote)?.identity;
  if (identity === undefined) return undefined;
  try {
    return [...Deno.readDirSync(dirname(root))].filter(({ isDirectory }) => isDirectory)
      .map(({ name }) => join(dirname(root), name))
      .find((path) => identityOf(path) === identity);
  } catch {
    return undefined;
  }
}

/** Whether a backup was made from this computer. Its host name may have changed since. */
export function isFromHere(stateDirectory: string, { path, host, source }: FolderStatus): boolean {
  return host === Deno.hostname() || existsSync(stateFile(stateDirectory, source, path));
}

/** Of the backups whose folder is gone from this computer, one that the folder at `root` seems to be. */
export async function backupOfMoved(
  { api, stateDirectory }: { api: Api; stateDirectory: string },
  root: string,
  backups: FolderStatus[],
): Promise<FolderStatus | undefined> {
  const orphans = backups.filter((each) => isFromHere(stateDirectory, each))
    .filter(({ source }) => !existsSync(source));
  const identity = identityOf(root);
  const renamed = orphans.find(({ source, path }) =>
    identity && readNote(stateDirectory, source, path)?.identity === identity
  );
  if (renamed) return renamed;
  for (const orphan of orphans) {
    if (orphan.files > 0 && await holdsMostOf(api, orphan.path, new Source(root))) return orphan;
  }
}

/** Goes by the names at the top, and the sizes of the files among them. */
export async function holdsMostOf(api: Api, remote: TreePath, source: Source): Promise<boolean> {
  for await (const { entries } of api.entries(remote)) {
    const same = entries.filter(({ path, kind, size }) => {
      const stat = source.statIfReadable(nameOf(path));
      return stat?.kind === kind && (kind !== "file" || stat.size === size);
    });
    return same.length > entries.length / 2;
  }
  return false;
}
