/**
 * A note of each folder that has been backed up from here, beside its state. By it other commands
 * find the backup of a local path, and know what was excluded.
 */
import { join } from "node:path";
import { causeOf, LarderError } from "../../core/errors.ts";
import { pathProblem, type TreePath } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { namesIn, statOrNothing } from "../fs/stat.ts";
import { writePrivateFile } from "../fs/temp_file.ts";
import { stateFile } from "./state.ts";

export interface FolderNote {
  /** As the user named it, and its real path. */
  folder: string;
  root: string;
  remote: TreePath;
  exclude: string[];
  /** Patterns that earlier passes had. */
  formerExclude?: string[];
  /** From `identityOf`. */
  identity?: string;
}

/** What a directory keeps when it is renamed. */
export function identityOf(path: string): string | undefined {
  const stat = statOrNothing(path);
  return stat?.isDirectory && stat.ino ? `${stat.ino}:${stat.birthtime?.getTime()}` : undefined;
}

function noteFile(stateDirectory: string, root: string, remote: TreePath): string {
  return stateFile(stateDirectory, root, remote).replace(/db$/, "json");
}

export function readNote(
  stateDirectory: string,
  root: string,
  remote: TreePath,
): FolderNote | undefined {
  return noteIn(stateDirectory, noteFile(stateDirectory, root, remote));
}

function filesEndingIn(stateDirectory: string, ending: string): string[] {
  return namesIn(stateDirectory).filter((name) =>
    name.replace(/^[\da-f]{32}/, "#") === `#${ending}`
  )
    .map((name) => join(stateDirectory, name));
}

/** One that has no note was likely made by release 0.1. */
export function countStates(stateDirectory: string): number {
  return filesEndingIn(stateDirectory, ".db").length;
}

/** The one that was written last comes first. */
export function readNotes(stateDirectory: string): FolderNote[] {
  const writtenAt = (file: string): number => statOrNothing(file)?.mtime?.getTime() ?? 0;
  return filesEndingIn(stateDirectory, ".json")
    .sort((a, b) => writtenAt(b) - writtenAt(a))
    .flatMap((file) => noteIn(stateDirectory, file) ?? []);
}

/** A damaged one counts as none, and the next pass writes it again. Its name checks its places. */
function noteIn(stateDirectory: string, file: string): FolderNote | undefined {
  try {
    const note: FolderNote = JSON.parse(Deno.readTextFileSync(file));
    const texts = [
      note.folder,
      note.root,
      note.remote,
      ...note.exclude,
      ...note.formerExclude ?? [],
    ];
    const isSound = texts.every((each) => typeof each === "string") && !pathProblem(note.remote) &&
      noteFile(stateDirectory, note.root, note.remote) === file;
    return isSound ? note : undefined;
  } catch {
    return undefined;
  }
}

/** Writes only if it says something new. */
export async function writeNote(stateDirectory: string, note: FolderNote): Promise<void> {
  const earlier = readNote(stateDirectory, note.root, note.remote);
  const formerExclude = [...new Set([...earlier?.formerExclude ?? [], ...earlier?.exclude ?? []])]
    .filter((pattern) => !note.exclude.includes(pattern) && !pattern.startsWith("!"));
  const identity = identityOf(note.root) ?? earlier?.identity;
  const text = JSON.stringify({ ...note, formerExclude, identity });
  if (text === JSON.stringify(earlier)) return;
  const file = noteFile(stateDirectory, note.root, note.remote);
  await writePrivateFile(file, text).catch((error) => {
    throw new LarderError(
      "local-file",
      `Cannot write the client's state in ${quoted(stateDirectory)}: ${causeOf(error)}.`,
      "Free some space, or choose another disk with --state. What was sent is safe.",
    );
  });
}
