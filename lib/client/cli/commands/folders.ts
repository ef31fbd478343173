/** `folders`, and the part of `status` that is about this computer. */
import { existsSync } from "node:fs";
import { asLarderError } from "../../../core/errors.ts";
import type { TreePath } from "../../../core/paths.ts";
import type { FolderStatus } from "../../../core/protocol.ts";
import { printable, quoted } from "../../../core/text.ts";
import { formatLocalTime, withLocalTimes } from "../../../core/times.ts";
import { print, printStderr } from "../../../system/program.ts";
import { realPath, remoteFor } from "../../backup/folder.ts";
import { type Activity, runningFolders } from "../../backup/running/questions.ts";
import { type FolderSettings, readSettings, settingsFile } from "../../backup/settings.ts";
import { isStateInUse } from "../../backup/state.ts";
import { type ClientContext, jsonLine } from "../context.ts";
import { backupsIfReachable } from "../typed_folders.ts";

/** A folder that was added, or that a running client was started for. */
export interface LocalStatus
  extends Omit<FolderSettings, "as">, Partial<Pick<Activity, "waitingFor" | "pid">> {
  remote: TreePath;
  added: boolean;
  state: Activity["state"] | "not-running" | "missing" | "unknown";
  detail: string;
}

export async function runFolders(context: ClientContext): Promise<void> {
  // It fails for a list that cannot be read, which `status` only remarks on.
  readSettings(context.stateDirectory);
  const backups = await backupsIfReachable(context);
  const folders = (await localStatus(context, backups !== undefined)).filter(({ added }) => added);
  for (const folder of folders) {
    const backup = backups?.find(({ path }) => path === folder.remote);
    if (context.json) {
      print(
        jsonLine({ ...folder, restorePoint: backup?.restorePoint, lastPass: backup?.lastPass }),
      );
    } else {print(
        [...localLines(folder), ...backupLines(backup, backups), ...settingLines(folder)].map(
          printable,
        ).join("\n"),
      );}
  }
  printStderr(
    folders.length === 0
      ? "No folder has been added. Add one, as in: larder add ~/Documents"
      : `The list is in ${quoted(settingsFile(context.stateDirectory))}, which you may edit.`,
  );
}

export async function localStatus(
  context: ClientContext,
  canAskServer: boolean,
): Promise<LocalStatus[]> {
  const remark = (error: unknown): undefined => {
    context.signal.throwIfAborted();
    const { message, hint } = asLarderError(error);
    printStderr(`warning: ${message} ${hint}`);
  };
  const added = await Promise.try(() => readSettings(context.stateDirectory)).catch(remark) ?? [];
  const running = await runningFolders(context).catch(remark);
  const named = running?.filter(({ folder }) => !added.some((each) => each.folder === folder)) ??
    [];
  const lacksPlace = [...added, ...named].some((each) => !("as" in each && each.as));
  const prefix = canAskServer && lacksPlace ? (await context.api.whoami()).prefix : undefined;
  return [...added, ...named].map((each) => {
    const { folder, exclude, before, after } = each;
    const { as, settle }: Partial<FolderSettings> = each;
    // Of two clients that want a folder, the one that has it.
    const own = running?.filter((each) => each.folder === folder) ?? [];
    const live = own.find(({ root }) => root) ?? own.at(0);
    const remote = live?.remote ?? remoteFor(folder, as, prefix);
    const { state, detail, waitingFor, pid } = live ??
      idle(context, folder, remote, running !== undefined);
    return {
      folder,
      remote,
      added: added.includes(each),
      state,
      detail,
      waitingFor,
      pid,
      exclude,
      before,
      after,
      settle,
    };
  });
}

function idle(
  { stateDirectory }: ClientContext,
  folder: string,
  remote: TreePath,
  isKnown: boolean,
): Pick<LocalStatus, "state" | "detail" | "waitingFor" | "pid"> {
  if (!isKnown) {
    return { state: "unknown", detail: "It is not known whether a client backs it up." };
  }
  if (!existsSync(folder)) {
    return { state: "missing", detail: "The folder is missing, and no client is running." };
  }
  if (isStateInUse(stateDirectory, realPath(folder), remote)) {
    return { state: "unknown", detail: "A restore, or a client of release 0.1, is at work on it." };
  }
  return {
    state: "not-running",
    detail: "No client is running. Start one with `larder sync` or `larder service --install`.",
  };
}

export function localLines({ folder, remote, detail, waitingFor = [] }: LocalStatus): string[] {
  return [
    `${folder}, backed up as ${remote}`,
    `  ${withLocalTimes(detail)}`,
    ...waitingFor.map((path) => `    ${quoted(path)}`),
  ];
}

function backupLines(
  backup: FolderStatus | undefined,
  backups: FolderStatus[] | undefined,
): string[] {
  if (!backups) return ["  The server could not be asked for its last backup."];
  const last = backup?.restorePoint && (backup.lastPass ?? backup.restorePoint);
  return [last ? `  Last checked ${formatLocalTime(last)}.` : "  It has no backup yet."];
}

function settingLines({ exclude, before, after }: LocalStatus): string[] {
  return [
    ...exclude.length > 0 ? [`  Excludes ${exclude.map(quoted).join(", ")}.`] : [],
    ...before ? [`  Before each pass: ${before}`] : [],
    ...after ? [`  After each pass: ${after}`] : [],
  ];
}
