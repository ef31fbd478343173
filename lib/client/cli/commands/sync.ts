import { existsSync } from "node:fs";
import { basename } from "node:path";
import { asLarderError, hasCode, LarderError } from "../../../core/errors.ts";
import { counted, printable, quoted } from "../../../core/text.ts";
import { formatDuration, formatSize } from "../../../core/units.ts";
import { EXIT, print, printLog } from "../../../system/program.ts";
import { addByTakingOver } from "../../backup/adding.ts";
import { dryRun, type PlannedChange } from "../../backup/dry_run.ts";
import { FolderLocked, openFolder, prefixFor, realPath } from "../../backup/folder.ts";
import { settingsOf } from "../../backup/local_folders.ts";
import { takeOverCommand } from "../../backup/moved.ts";
import { readNotes } from "../../backup/notes.ts";
import type { PassSummary } from "../../backup/pass.ts";
import { Client } from "../../backup/running/client.ts";
import { passByRunningClient } from "../../backup/running/questions.ts";
import type { RunnerOptions } from "../../backup/running/runner.ts";
import { type FolderSettings, mergedSettings, readSettings } from "../../backup/settings.ts";
import { type ClientContext, jsonLine } from "../context.ts";
import { reporterFor } from "../progress.ts";
import {
  backupsIfReachable,
  earlierBackup,
  type FolderFlags,
  typedSettings,
  wantsHistory,
} from "../typed_folders.ts";

export interface SyncFlags extends FolderFlags {
  once?: boolean;
  dryRun?: boolean;
  allowEmpty?: boolean;
  takeOver?: boolean;
}

/** Backs up the named folders, or else all that were added. It goes on until it is stopped, unless told otherwise. */
export async function runSync(
  context: ClientContext,
  names: string[],
  flags: SyncFlags,
): Promise<void> {
  const typed = typedSettings(names, flags);
  const watches = !flags.once && !flags.dryRun;
  if (typed.length === 0) requireFolders(context, flags, watches);
  try {
    if (!flags.dryRun) { for (const each of typed) await goOnIfMoved(context, each); }
  } catch (error) {
    // Ctrl-C is how watching ends, also before the server has answered.
    if (watches && context.signal.aborted) return;
    throw error;
  }
  const wanted = chooser(context, typed, flags);
  const isAlone = typed.length === 1;
  const contextFor = (folder: string): ClientContext =>
    isAlone ? context : { ...context, reporter: reporterFor(basename(folder) || folder) };
  if (flags.dryRun) {
    return await forEachFolder(
      context,
      wanted(),
      isAlone,
      (each) => showDryRun(contextFor(each.folder), each),
      true,
    );
  }
  using client = new Client(context, contextFor);
  if (watches) {
    if (wanted().length === 0) {
      context.reporter.log("There is no folder yet. Waiting for `larder add`.");
    }
    const report = (summary: PassSummary): void => printLog(summaryLine(summary, context.json));
    return await client.watch({ wanted, isAlone, report });
  }
  await forEachFolder(
    context,
    wanted(),
    isAlone,
    (options) =>
      client.inTurn(options, (runner) => runner.once()).catch((error) => {
        if (!(error instanceof FolderLocked)) throw error;
        // Only what was typed: the running client has the remembered settings itself.
        const own = settingsOf(typed, options.folder) ?? flags;
        return passByRunningClient(contextFor(options.folder), error, { ...flags, ...own });
      }),
  );
}

function requireFolders(
  { stateDirectory }: ClientContext,
  flags: SyncFlags,
  watches: boolean,
): void {
  const remembered = readSettings(stateDirectory);
  if (!remembered || (remembered.length === 0 && !watches)) {
    throw new LarderError(
      "usage",
      "No folder is named, and none has been added.",
      "Add one first, as in: larder add ~/Documents",
    );
  }
  // Either could do great harm to a folder that the user did not think of.
  if (flags.allowEmpty || flags.takeOver) {
    const flag = flags.allowEmpty ? "--allow-empty" : "--take-over";
    throw new LarderError("usage", `${flag} needs a folder.`, "Name the folder that it is for.");
  }
}

/** Only a folder that has never been backed up from here can be one that has moved. */
async function goOnIfMoved(context: ClientContext, typed: FolderSettings): Promise<void> {
  const { stateDirectory } = context;
  if (typed.as !== undefined || !existsSync(typed.folder)) return;
  if (settingsOf(readSettings(stateDirectory), typed.folder)) return;
  if (readNotes(stateDirectory).some(({ root }) => root === realPath(typed.folder))) return;
  const earlier = await earlierBackup(
    context,
    typed.folder,
    await backupsIfReachable(context) ?? [],
  );
  if (!earlier) return;
  // With nobody to ask, a second backup is better than none.
  if (!Deno.stdin.isTerminal()) {
    const command = takeOverCommand(typed.folder, earlier.path);
    return context.reporter.log(`To go on with that history instead: ${command}`);
  }
  if (!await wantsHistory(context)) return;
  await addByTakingOver(context, { ...typed, as: earlier.path });
  context.reporter.log(`Added ${quoted(typed.folder)} as ${quoted(earlier.path)}.`);
}

/** Gives the folders with their present settings. A named one that is taken off the list ends. */
function chooser(
  { stateDirectory }: ClientContext,
  typed: FolderSettings[],
  flags: SyncFlags,
): () => RunnerOptions[] {
  const { allowEmpty, takeOver } = flags;
  const atStart = readSettings(stateDirectory);
  // By the name in the list, so that no disk is looked at again.
  const named = typed.map((each) => ({ each, listedAs: settingsOf(atStart, each.folder)?.folder }));
  return () => {
    const list = readSettings(stateDirectory);
    if (typed.length === 0) {
      if (!list) {
        throw new LarderError("local-file", "The list of folders is gone.", "Put it back.");
      }
      return list.map((each) => mergedSettings(each, { ...flags, folder: each.folder }));
    }
    return named.flatMap((one) => {
      const listed = list?.find(({ folder }) => folder === (one.listedAs ?? one.each.folder));
      if (one.listedAs && !listed) return [];
      one.listedAs = listed?.folder;
      return { ...mergedSettings(listed, one.each), allowEmpty, takeOver };
    });
  };
}

/** One folder's failure is named, and the others go on. The exit status is the worst of all. */
async function forEachFolder(
  context: ClientContext,
  folders: RunnerOptions[],
  isAlone: boolean,
  pass: (options: RunnerOptions) => Promise<PassSummary>,
  oneByOne = false,
): Promise<void> {
  const passes: Promise<number>[] = [];
  for (const options of folders) {
    passes.push(
      pass(options).then((summary) => {
        print(summaryLine(summary, context.json));
        if (summary.afterFailed) return EXIT.failed;
        return summary.leftOut > 0 || summary.unsettled ? EXIT.leftOut : EXIT.done;
      }, (error) => {
        if (isAlone) throw error;
        const { message, hint } = asLarderError(error);
        const isStopped = hasCode(error, "interrupted") && context.signal.aborted;
        if (!isStopped) {
          context.reporter.log(
            `error: ${quoted(options.folder)} was not backed up. ${message} ${hint}`,
          );
        }
        return EXIT.failed;
      }),
    );
    if (oneByOne) await passes.at(-1);
  }
  const statuses = await Promise.all(passes);
  if (statuses.includes(EXIT.failed)) context.signal.throwIfAborted();
  Deno.exitCode = statuses.includes(EXIT.failed) ? EXIT.failed : Math.max(...statuses);
}

async function showDryRun(context: ClientContext, options: RunnerOptions): Promise<PassSummary> {
  const prefix = await prefixFor(context, options.folder, { as: options.as, waits: false });
  using folder = openFolder(context, options.folder, { ...options, prefix, dryRun: true });
  const show = (next: PlannedChange): boolean =>
    print(context.json ? jsonLine(next) : `${next.action.padEnd(6)} ${printable(next.path)}`);
  return await dryRun(folder, show);
}

function summaryLine(summary: PassSummary, json: boolean): string {
  const { path, files, others, deleted, bytes, sentBytes, leftOut, unsettled, settling, dryRun } =
    summary;
  if (json) return JSON.stringify(summary);
  const changes = [
    files > 0 && counted(files, "new or changed file"),
    others > 0 && counted(others, "directory or symlink", "directories and symlinks"),
    deleted > 0 && counted(deleted, "deletion"),
  ].filter(Boolean).join(", ") || (settling ? "nothing yet" : "nothing changed");
  const traffic = dryRun
    ? `up to ${formatSize(bytes)} to send`
    : `read ${formatSize(bytes)}, sent ${formatSize(sentBytes)}`;
  const missing = leftOut > 0 ? `; ${counted(leftOut, "path")} left out` : "";
  const changing = unsettled ? `; ${counted(unsettled, "path")} not whole` : "";
  const waiting = settling
    ? ` Waiting for ${counted(settling, "file that is", "files that are")} still being written.`
    : "";
  const time = formatDuration(summary.milliseconds);
  const verb = dryRun ? "Would back up" : settling ? "Still backing up" : "Backed up";
  return `${verb} ${
    quoted(path)
  }: ${changes}; ${traffic}${missing}${changing} (${time}).${waiting}`;
}
