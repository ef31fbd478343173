/** Scans a part of an open folder into a plan, and refuses a folder that has lost all its files. */
import { LarderError } from "../../core/errors.ts";
import { commandLine, quoted } from "../../core/text.ts";
import { asFolderError, type Folder, missingFolder } from "./folder.ts";
import { renamedTo, takeOverCommand } from "./moved.ts";
import { Plan } from "./plan.ts";
import { Scanner, type ScanObserver, scopeOf, skippedLine } from "./scanner.ts";
import type { PassCounts } from "./send_plan.ts";

/** Beyond this many names of hard links, a scan looks at the whole folder instead. */
const MAX_LINKED_PATHS = 10_000;

export const WHOLE_FOLDER: readonly string[] = [""];

export interface PlanOptions {
  paths: readonly string[];
  observer?: ScanObserver;
  quiet?: boolean;
}

/** The state's review of what is left out begins here, and is for the caller to end. */
export async function planChanges(
  folder: Folder,
  options: PlanOptions,
  counts: Pick<PassCounts, "scannedFiles">,
  hasOtherNames = false,
): Promise<Plan> {
  const { paths, observer, quiet } = options;
  using cleanup = new DisposableStack();
  const plan = cleanup.use(new Plan());
  const inodes = new Set<number>();
  const needsOtherNames = !hasOtherNames && !paths.includes("");
  const scanner = new Scanner({
    ...folder,
    plan,
    observer,
    remote: folder.claim.path,
    own: { state: folder.stateDirectory, store: folder.state.store },
    touchedLink: (inode) => {
      if (needsOtherNames && inodes.size < MAX_LINKED_PATHS) inodes.add(inode);
    },
    excluded: (path, isDirectory) => folder.unmatched.note(path, isDirectory),
    leaveOut: leaveOutOf(folder, quiet),
    skip: (path, what) => {
      if (!quiet) folder.reporter.log(skippedLine(path, what));
    },
  });
  folder.state.reviewLeftOut();
  await refuseIfEmptied(folder);
  await scanner.run(scopeOf(paths));
  // A disk that was unmounted during the scan made the rest of the folder look deleted.
  await refuseIfEmptied(folder);
  for (const pattern of paths.includes("") ? folder.unmatched.take() : []) {
    folder.reporter.log(`Nothing in the folder matches --exclude ${quoted(pattern)} so far.`);
  }
  counts.scannedFiles = Math.max(counts.scannedFiles, scanner.files);
  if (inodes.size === 0) {
    cleanup.move();
    return plan;
  }
  // An event names only the hard link that was used. The file's other names must go with it.
  const names = folder.state.pathsWithInodes(inodes, MAX_LINKED_PATHS);
  const areTooMany = Math.max(names.length, inodes.size) >= MAX_LINKED_PATHS;
  const all = areTooMany ? WHOLE_FOLDER : [...paths, ...names];
  return await planChanges(folder, { observer, paths: all, quiet: true }, counts, true);
}

/** The one policy for a path that cannot be backed up: remember it, name it, and go on. */
export function leaveOutOf({ state, reporter }: Folder, quiet = false) {
  return (path: string, reason: string): void => {
    const isNew = state.leaveOut(path, reason);
    if (isNew || !quiet) reporter.log(`Left out ${quoted(path)}: ${reason}.`);
  };
}

export async function wouldEmpty({ source, allowEmpty }: Folder): Promise<boolean> {
  try {
    return !allowEmpty && await source.isEmpty("");
  } catch (error) {
    throw asFolderError(source.root, error);
  }
}

async function refuseIfEmptied(folder: Folder): Promise<void> {
  const { source, state } = folder;
  if (!await wouldEmpty(folder)) return;
  const isGone = !source.stat("");
  const renamed = isGone && renamedTo(folder.stateDirectory, source.root, folder.claim.path);
  if (renamed) {
    throw new LarderError(
      "local-file",
      `The folder ${quoted(source.root)} had files and is now gone: it was renamed to ${
        quoted(renamed)
      }.`,
      `To go on with its history: ${takeOverCommand(renamed, folder.claim.path)}`,
    );
  }
  if (state.hasSyncedChildren("")) {
    throw new LarderError(
      "local-file",
      `The folder ${quoted(source.root)} had files and is now ${isGone ? "gone" : "empty"}.`,
      "If it is on another disk, mount that. " +
        (isGone ? `If you moved it: ${takeOverCommand("NEW-PATH", folder.claim.path)}. ` : "") +
        `To get the files back: ${commandLine("undelete", [source.root])}. ` +
        "To record every file as deleted, add --allow-empty.",
    );
  }
  if (isGone) throw missingFolder(source.root);
}
