/**
 * A pass brings a folder's backup up to date, and ends in a restore point.
 *
 * It claims the folder on the server, and checks that `FolderState`, the local cache of what the
 * server holds, still matches. `Scanner` compares the folder with that cache by stamps alone, and
 * writes the difference into a `Plan`. `sendPlan` reads the planned files and uploads them, and the
 * cache learns of a change only once its commit is acknowledged. `rounds.ts` repeats those two steps
 * until what was read stands together. A path that cannot be read is left out and named, never
 * recorded as deleted. `watch/` runs passes as the folder changes, and `diff.ts` and `dry_run.ts` use
 * the same scan without sending.
 */
import { causeOf, hasCode, LarderError } from "../../core/errors.ts";
import { ANY_FILE } from "../../core/file_rules.ts";
import { MAX_NAMED_PATHS } from "../../core/limits.ts";
import { isWithin, joinPath, relativeTo, type TreePath } from "../../core/paths.ts";
import type { EndPass, LeftOut } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { isCorruptDatabase, isUnwritableDatabase } from "../../system/sqlite.ts";
import { NO_STAMP } from "../fs/stat.ts";
import type { Api } from "../remote/api.ts";
import { beginPass } from "./claim.ts";
import { CommandsAround } from "./commands.ts";
import { claimOf, type Folder, moveFolder, newRootOf } from "./folder.ts";
import { writeNote } from "./notes.ts";
import { WHOLE_FOLDER, wouldEmpty } from "./planning.ts";
import { type RoundOptions, sendUntilWhole } from "./rounds.ts";
import { PassCounts } from "./send_plan.ts";
import { type ListedEntry, listedEntry } from "./state.ts";

/** A pass starts again if the server or the state proves to differ from what it assumed. */
const MAX_STARTS = 3;

const UNSETTLED = "it kept changing, so it may not fit the rest";

export type PassOptions = RoundOptions & Pick<EndPass, "hold">;

export interface PassSummary extends Omit<PassCounts, "count"> {
  path: TreePath;
  leftOut: number;
  /** Paths that kept changing, and that the restore point names as not whole. */
  unsettled?: number;
  /** Changed paths that a watching client will send once they have rested. */
  settling?: number;
  /** Present if the command after the pass failed. */
  afterFailed?: boolean;
  restorePoint: string | null;
  milliseconds: number;
  dryRun?: boolean;
}

/** With no paths, it only shows the server that the client lives, unless that proves to lack something. */
export async function runPass(folder: Folder, options: PassOptions): Promise<PassSummary> {
  const commands = new CommandsAround(folder, options.changes);
  let summary: PassSummary;
  try {
    summary = await backUp(folder, options, commands);
  } catch (error) {
    await commands.after("failed");
    throw error;
  }
  const isFine = await commands.after(summary.leftOut || summary.unsettled ? "not-whole" : "whole");
  return isFine ? summary : { ...summary, afterFailed: true };
}

async function backUp(
  folder: Folder,
  options: PassOptions,
  commands: CommandsAround,
): Promise<PassSummary> {
  const startedAt = performance.now();
  const counts = new PassCounts();
  let { paths } = options;
  for (let start = 1;; start++, paths = WHOLE_FOLDER) {
    const isLast = start === MAX_STARTS;
    try {
      if (paths.length > 0) await commands.before();
      if (await followLink(folder)) paths = WHOLE_FOLDER;
      const more = await claimFolder(folder);
      const isIdle = paths.length + more.length === 0;
      if (!isIdle) {
        await commands.before();
        // What the server lacks does not wait, and neither does a state that is not whole.
        const mayWait = options.mayWait && start === 1 && more.length === 0 && !commands.hasRun &&
          folder.unsettled.length === 0;
        const all = { ...options, mayWait, paths: [...paths, ...more, ...folder.unsettled] };
        folder.unsettled = await sendUntilWhole(folder, all, counts) ?? folder.unsettled;
      }
      // Without a head, something else wrote to the subtree during this pass.
      if (folder.state.head === undefined && !isLast) continue;
      const ending = await end(folder, { idle: isIdle, hold: options.hold });
      if (paths.includes("")) folder.state.forgetRestored();
      const milliseconds = Math.round(performance.now() - startedAt);
      return { path: folder.claim.path, ...counts, ...ending, milliseconds };
    } catch (error) {
      if (isUnwritableDatabase(error)) throw unwritableState(folder, error);
      if (isLast) throw error;
      if (isCorruptDatabase(error)) folder.state.reset();
      // The server lost chunks or the claim, or has less room than it said. All that was not
      // acknowledged is sent again.
      else if (
        !hasCode(error, "chunks-missing", "conflict") &&
        !(hasCode(error, "over-quota") && folder.room.isLimited)
      ) throw error;
    }
  }
}

/** Goes on with the folder that a symlink in its path now leads to. Gives whether there is one. */
async function followLink(folder: Folder): Promise<boolean> {
  const { api, given, reporter, source, state } = folder;
  const root = newRootOf(folder);
  if (root === undefined) return false;
  // Only its own claim may pass to the new place.
  if (!folder.takeOver && state.store !== undefined) {
    await beginPass(api, claimOf(folder), state.head);
    folder.takeOver = true;
  }
  if (source.root !== given) {
    reporter.log(`${quoted(given)} now leads to ${quoted(root)}, so that is backed up.`);
  }
  moveFolder(folder, root);
  return true;
}

/** Tells the server what was left out or is not whole, and has it make the restore point. */
async function end(
  { api, claim, state, unsettled: paths }: Folder,
  kind: Pick<EndPass, "idle" | "hold">,
): Promise<Pick<PassSummary, "leftOut" | "unsettled" | "restorePoint">> {
  const inTree = ({ path, reason }: LeftOut): LeftOut => ({
    path: joinPath(claim.path, path),
    reason,
  });
  const { leftOutCount } = state;
  const { restorePoint } = await api.endPass({
    ...claim,
    ...kind,
    leftOutCount,
    leftOut: state.leftOut().map(inTree),
    unsettledCount: paths.length,
    unsettled: paths.slice(0, MAX_NAMED_PATHS).map((path) => inTree({ path, reason: UNSETTLED })),
  });
  return { leftOut: leftOutCount, unsettled: paths.length, restorePoint };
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

/** Also brings the state in line with the server, and gives the paths that must be looked at for that. */
export async function claimFolder(folder: Folder): Promise<readonly string[]> {
  const { api, claim, source, state, takeOver } = folder;
  // Checked before the claim, so that a refused folder leaves the present owner in place.
  if (takeOver && await wouldEmpty(folder) && await serverHasBackup(api, claim.path)) {
    throw new LarderError(
      "local-file",
      `The folder ${quoted(source.root)} is empty, but its backup ${quoted(claim.path)} is not.`,
      "Restore the backup into it first. To record every file as deleted, add --allow-empty.",
    );
  }
  const begun = await beginPass(api, claimOf(folder), state.head);
  const { store, head, damaged, rules = ANY_FILE, reportEvery, room, attributes = [] } = begun;
  folder.takeOver = false;
  folder.fileRules = rules;
  folder.reportEvery = reportEvery;
  folder.room.set(room);
  const { given, exclude, onlyKnown, stateDirectory } = folder;
  const note = { folder: given, root: source.root, remote: claim.path, exclude };
  if (!onlyKnown) await writeNote(stateDirectory, note);
  const isNew = state.store === undefined;
  const kept = attributes.join();
  const differs = store !== state.store || head !== state.head || kept !== state.attributes;
  if (differs) {
    await state.adopt(serverListing(api, claim.path), store, head);
    state.attributes = kept;
  }
  const isServerOld = !attributes.includes("acl");
  if (isServerOld && !folder.isServerOld) {
    folder.reporter.log(
      "warning: The server is too old to keep ACLs, extended attributes and the gaps of restore points. Upgrade it.",
    );
  }
  folder.isServerOld = isServerOld;
  if (isNew && takeOver) state.forgetMounts();
  const lost = damaged.filter((path) => isWithin(path, claim.path))
    .map((path) => relativeTo(claim.path, path));
  for (const path of lost) state.setStamp(path, NO_STAMP);
  return differs ? WHOLE_FOLDER : lost;
}

/** The server's subtree at `remote`, in the form that the state adopts. Empty if there is none. */
export async function* serverListing(api: Api, remote: TreePath): AsyncGenerator<ListedEntry[]> {
  try {
    yield* api.subtree(remote, (entry) => listedEntry(relativeTo(remote, entry.path), entry));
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
