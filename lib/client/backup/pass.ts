/**
 * A pass brings a folder's backup up to date, and ends in a restore point.
 *
 * It claims the folder on the server, and checks that `FolderState`, the local cache of what the
 * server holds, still matches. `Scanner` compares the folder with that cache by stamps alone, and
 * writes the difference into a `Plan`. `sendPlan` reads the planned files and uploads them, and the
 * cache learns of a change only once its commit is acknowledged. A path that cannot be read is left
 * out and named, never recorded as deleted. `watch/` runs passes as the folder changes, and
 * `diff.ts` and `dry_run.ts` use the same scan without sending.
 */
import { causeOf, hasCode, LarderError } from "../../core/errors.ts";
import { ANY_FILE } from "../../core/file_rules.ts";
import { fingerprint } from "../../core/metadata.ts";
import { isWithin, joinPath, relativeTo, type TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { isCorruptDatabase, isUnwritableDatabase } from "../../system/sqlite.ts";
import type { Api } from "../remote/api.ts";
import { beginPass } from "./claim.ts";
import { asFolderError, type Folder, missingFolder } from "./folder.ts";
import { Plan } from "./plan.ts";
import { Scanner, type ScanObserver, scopeOf, skippedLine } from "./scanner.ts";
import { PassCounts, sendPlan } from "./send_plan.ts";
import type { ListedEntry } from "./state.ts";

/** A round is repeated if the server or the state proves to differ from what it assumed. */
const MAX_ROUNDS = 3;

/** Beyond this many names of hard links, a pass looks at the whole folder instead. */
const MAX_LINKED_PATHS = 10_000;

export const WHOLE_FOLDER: readonly string[] = [""];

export interface PassOptions {
  /** What to look at, each with all that is below it. */
  paths: readonly string[];
  observer?: ScanObserver;
  /** Says nothing of skipped paths, and names left-out ones only when they are news. */
  quiet?: boolean;
  touchedLink?(inode: number): void;
}

export interface PassSummary extends Omit<PassCounts, "count"> {
  path: TreePath;
  leftOut: number;
  /** Changed paths that a watching client will send once they have rested. */
  settling?: number;
  restorePoint: string | null;
  milliseconds: number;
  dryRun?: boolean;
}

export async function runPass(folder: Folder, options: PassOptions): Promise<PassSummary> {
  const { claim, state } = folder;
  const startedAt = performance.now();
  const counts = new PassCounts();
  for (let round = 1;; round++) {
    const isLast = round === MAX_ROUNDS;
    try {
      const paths = await begin(folder, round === 1 ? options.paths : WHOLE_FOLDER);
      await sendChanges(folder, { ...options, paths }, counts);
      // Without a head, something else wrote to the subtree during this round.
      if (state.head === undefined && !isLast) continue;
      const ending = await end(folder);
      const milliseconds = Math.round(performance.now() - startedAt);
      return { path: claim.path, ...counts, ...ending, milliseconds };
    } catch (error) {
      if (isUnwritableDatabase(error)) throw unwritableState(folder, error);
      if (isLast) throw error;
      if (isCorruptDatabase(error)) state.reset();
      // The server lost chunks, or the claim. The next round sends all that was not acknowledged.
      else if (!hasCode(error, "chunks-missing", "conflict")) throw error;
    }
  }
}

/** Tells the server what was left out, and has it make the restore point. */
async function end(
  { api, claim, state }: Folder,
): Promise<Pick<PassSummary, "leftOut" | "restorePoint">> {
  const { leftOutCount } = state;
  const leftOut = state.leftOut().map((each) => ({
    ...each,
    path: joinPath(claim.path, each.path),
  }));
  const { restorePoint } = await api.endPass({ ...claim, leftOutCount, leftOut });
  return { leftOut: leftOutCount, restorePoint };
}

/** SQLite does not say whether it was the state or the plan's temporary file. */
function unwritableState({ stateDirectory }: Folder, error: unknown): LarderError {
  return new LarderError(
    "local-file",
    `Cannot write the client's state in ${quoted(stateDirectory)}, or a temporary file: ` +
      `${causeOf(error)}.`,
    "Free some space, or choose another disk with --state. What was sent is safe.",
  );
}

/** Brings the state in line with the server, and gives the paths that must be looked at. */
async function begin(folder: Folder, paths: readonly string[]): Promise<readonly string[]> {
  const { api, claim, source, state, takeOver } = folder;
  // Checked before the claim, so that a refused folder leaves the present owner in place.
  if (takeOver && wouldEmpty(folder) && await serverHasBackup(api, claim.path)) {
    throw new LarderError(
      "local-file",
      `The folder ${quoted(source.root)} is empty, but its backup ${quoted(claim.path)} is not.`,
      "Restore the backup into it first. To record every file as deleted, add --allow-empty.",
    );
  }
  const pass = { ...claim, host: Deno.hostname(), source: source.root, takeOver };
  const begun = await beginPass(api, pass, state.head);
  const { store, head, damaged, rules = ANY_FILE, reportEvery } = begun;
  folder.takeOver = false;
  folder.fileRules = rules;
  folder.reportEvery = reportEvery;
  if (store !== state.store || head !== state.head) {
    await state.adopt(serverListing(api, claim.path), store, head);
    paths = WHOLE_FOLDER;
  }
  const lost = damaged.filter((path) => isWithin(path, claim.path))
    .map((path) => relativeTo(claim.path, path));
  for (const path of lost) state.forgetStamp(path);
  return [...paths, ...lost];
}

async function sendChanges(
  folder: Folder,
  options: PassOptions,
  counts: PassCounts,
): Promise<void> {
  if (options.paths.length === 0) return;
  using plan = new Plan();
  const isWhole = options.paths.includes("");
  const inodes = new Set<number>();
  const touchedLink = options.touchedLink ?? ((inode: number): void => {
    if (inodes.size < MAX_LINKED_PATHS && !isWhole) inodes.add(inode);
  });
  folder.state.reviewLeftOut();
  counts.scannedFiles = await scanFolder(folder, plan, { ...options, touchedLink });
  if (inodes.size > 0) {
    return await sendChanges(folder, withOtherNames(folder, options, inodes), counts);
  }
  await sendPlan(folder, plan, counts, leaveOutOf(folder, options));
  folder.state.dropResolvedLeftOut(options.paths);
}

/** An event names only the hard link that was used. The file's other names must go with it. */
function withOtherNames({ state }: Folder, options: PassOptions, inodes: Set<number>): PassOptions {
  const { observer } = options;
  const names = new Set(state.pathsWithInodes(inodes, MAX_LINKED_PATHS));
  const areTooMany = Math.max(names.size, inodes.size) >= MAX_LINKED_PATHS;
  return {
    ...options,
    paths: areTooMany ? WHOLE_FOLDER : [...options.paths, ...names],
    observer: observer && {
      ...observer,
      mustWait: (path, changedAt) => !names.has(path) && observer.mustWait(path, changedAt),
    },
    touchedLink: () => {},
  };
}

/** Fills the plan, and gives the number of files looked at. */
export async function scanFolder(
  folder: Folder,
  plan: Plan,
  options: PassOptions,
): Promise<number> {
  const scanner = new Scanner({
    ...folder,
    plan,
    remote: folder.claim.path,
    own: { state: folder.stateDirectory, store: folder.state.store },
    observer: options.observer,
    touchedLink: options.touchedLink,
    leaveOut: leaveOutOf(folder, options),
    skip: (path, what) => {
      if (!options.quiet) folder.reporter.log(skippedLine(path, what));
    },
  });
  refuseIfEmptied(folder);
  await scanner.run(scopeOf(options.paths));
  // A disk that was unmounted during the scan made the rest of the folder look deleted.
  refuseIfEmptied(folder);
  return scanner.files;
}

/** The one policy for a path that cannot be backed up: remember it, name it, and go on. */
export function leaveOutOf({ state, reporter }: Folder, { quiet }: PassOptions) {
  return (path: string, reason: string): void => {
    const isNew = state.leaveOut(path, reason);
    if (isNew || !quiet) reporter.log(`Left out ${quoted(path)}: ${reason}.`);
  };
}

function wouldEmpty({ source, allowEmpty }: Folder): boolean {
  try {
    return !allowEmpty && source.isEmpty("");
  } catch (error) {
    throw asFolderError(source.root, error);
  }
}

function refuseIfEmptied(folder: Folder): void {
  const { source, state } = folder;
  if (!wouldEmpty(folder)) return;
  const isGone = !source.stat("");
  if (state.hasSyncedChildren("")) {
    throw new LarderError(
      "local-file",
      `The folder ${quoted(source.root)} had files and is now ${isGone ? "gone" : "empty"}.`,
      "If it is on another disk, mount that. To record every file as deleted, add --allow-empty.",
    );
  }
  if (isGone) throw missingFolder(source.root);
}

/** The server's subtree at `remote`, in the form that the state adopts. Empty if there is none. */
export async function* serverListing(api: Api, remote: TreePath): AsyncGenerator<ListedEntry[]> {
  const listed = (entry: Entry): ListedEntry => ({
    path: relativeTo(remote, entry.path),
    kind: entry.kind,
    fingerprint: fingerprint({ ...entry, mtime: Date.parse(entry.mtime) }, entry.etag ?? undefined),
    synced: entry.synced,
  });
  try {
    yield* api.subtree(remote, listed);
  } catch (error) {
    if (!hasCode(error, "not-found")) throw error;
  }
}

/** Whether sync has put anything below `remote`. */
async function serverHasBackup(api: Api, remote: TreePath): Promise<boolean> {
  for await (const page of serverListing(api, remote)) {
    if (page.some(({ path, synced }) => synced && path !== "")) return true;
  }
  return false;
}
