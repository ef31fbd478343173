/** Paths as people type them: in the server's tree, or on this computer. */
import { existsSync } from "node:fs";
import { sep } from "node:path";
import { hasCode, LarderError } from "../../core/errors.ts";
import {
  decodePath,
  encodePath,
  parseTypedPath,
  pathProblem,
  relativeTo,
  ROOT,
  type TreePath,
} from "../../core/paths.ts";
import { fold } from "../../core/spelling.ts";
import { commandLine, quoted } from "../../core/text.ts";
import { userPath } from "../../system/user_folders.ts";
import type { FolderContext } from "../backup/folder.ts";
import { type LocalPlace, placeOfLocal, placeOfRemote } from "../backup/local_folders.ts";
import { withSlashes } from "../fs/platform.ts";
import type { ClientContext } from "./context.ts";

export interface Located {
  typed: string;
  remote: TreePath;
  /** Present if it was typed as a local path. */
  place?: LocalPlace;
}

/** Absolute, with a separator at the end if the text had one. */
export function parseTarget(text: string): string {
  // An unset shell variable must not come to mean the current directory.
  if (text === "") {
    throw new LarderError("usage", "The target is empty.", "Give a path, or . for this directory.");
  }
  const path = userPath(text);
  const namesDirectory = text.endsWith("/") || text.endsWith(sep);
  return namesDirectory && !path.endsWith(sep) ? path + sep : path;
}

export function isAlwaysLocal(typed: string): boolean {
  return /^(\.\.?(\/|$)|~)/.test(withSlashes(typed, Deno.build.os));
}

/** A path that could be either is one of the tree if that has it, and otherwise local. */
export async function locate(context: FolderContext, typed: string): Promise<Located> {
  const inTree = typed.split("/").filter(Boolean).join("/");
  const mayBeRemote = !isAlwaysLocal(typed) && !pathProblem(inTree);
  if (mayBeRemote && inTree === "") return { typed, remote: ROOT };
  const place = await placeOfLocal(context, userPath(typed), { thoroughly: isAlwaysLocal(typed) });
  if (mayBeRemote) {
    const path = inTree as TreePath;
    const isInDoubt = place !== undefined || rawSpelling(path) !== path;
    const remote = isInDoubt ? await knownSpelling(context, path) : path;
    if (remote !== undefined) return { typed, remote };
  }
  if (place && !(mayBeRemote && startsLikeTree(typed, place))) {
    const remote = rawSpelling(place.remote) === place.remote
      ? place.remote
      : await knownSpelling(context, place.remote) ?? place.remote;
    return {
      typed,
      remote,
      place: { ...place, remote, path: relativeTo(place.folder.remote, remote) },
    };
  }
  if (!isAlwaysLocal(typed)) return { typed, remote: parseTypedPath(typed) };
  throw new LarderError(
    "not-found",
    `${quoted(userPath(typed))} is in no folder that is backed up from this computer.`,
    "`larder folders` lists those, and `larder ls` what the server has.",
  );
}

/** A misspelled `laptop/documents` is to get the server's near match, wherever the user stands. */
function startsLikeTree(typed: string, { folder }: LocalPlace): boolean {
  const [first] = typed.split(/[/\\]/);
  return first !== typed && fold(first) === fold(folder.remote.split("/")[0]) &&
    !existsSync(userPath(first));
}

/** For the commands that write to where a path came from. */
export async function locateHere(context: FolderContext, typed: string): Promise<LocalPlace> {
  if (typed === "") {
    throw new LarderError("usage", "The path is empty.", "Give a path, or . for this directory.");
  }
  const { remote, place } = await locate(context, typed);
  const found = place ?? await placeOfRemote(context, remote);
  if (found) return found;
  // The state directory may be lost, and the server still know the folder.
  const local = await placeOfLocal(context, userPath(typed));
  if (local && remote !== ROOT && !await context.api.newestVersion(remote)) {
    if (!startsLikeTree(typed, local)) return local;
  }
  // The server knows best what is wrong with a path that it does not have.
  if (remote !== ROOT) await context.api.versions(remote).next();
  throw new LarderError(
    "usage",
    `${quoted(remote || "/")} in the backup is not in a folder of this computer.`,
    local
      ? `For the local one, write ${quoted(`./${typed}`)}.`
      : `Name a place for it, as in: ${commandLine("restore", [remote || "/", "./recovered"])}`,
  );
}

/** The text as typed comes first, since a name may hold `\`. Nothing if the tree has neither. */
export async function knownSpelling(
  { api }: Pick<FolderContext, "api">,
  path: TreePath,
): Promise<TreePath | undefined> {
  for (const each of new Set([path, rawSpelling(path)])) {
    if (await api.newestVersion(each)) return each;
  }
}

/** `ls` prints a byte of a name that is not UTF-8 as `\xff`. */
function rawSpelling(path: TreePath): TreePath {
  return decodePath(encodePath(path).replace(/%5Cx([89a-f][\da-f])/gi, "%$1"));
}

/** For a local file that was deleted, there is a shorter way back than the one that the server names. */
export async function withUndeleteHint<Result>(
  { api, flagsToRepeat }: ClientContext,
  { typed, remote, place }: Located,
  work: () => Promise<Result>,
): Promise<Result> {
  try {
    return await work();
  } catch (error) {
    if (!place || !hasCode(error, "not-found") || !error.hint.includes("larder restore")) {
      throw error;
    }
    if ((await api.newestVersion(remote))?.kind !== "deleted") throw error;
    const hint = `To get it back: ${
      commandLine("undelete", [typed.startsWith("~") ? userPath(typed) : typed], flagsToRepeat)
    }`;
    throw new LarderError("not-found", error.message, hint);
  }
}
