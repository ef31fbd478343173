import { basename, dirname, join } from "node:path";
import { hasCode, LarderError } from "../../../core/errors.ts";
import type { FolderStatus } from "../../../core/protocol.ts";
import { nearest } from "../../../core/spelling.ts";
import { commandLine, quoted } from "../../../core/text.ts";
import { retire } from "../../backup/adding.ts";
import { locateFolder } from "../../backup/folder.ts";
import { placeOfLocal, settingsOf } from "../../backup/local_folders.ts";
import { isFromHere } from "../../backup/moved.ts";
import { runningFolders } from "../../backup/running/questions.ts";
import { changeSettings, readSettings } from "../../backup/settings.ts";
import { isStateInUse } from "../../backup/state.ts";
import { type ClientContext, printResult } from "../context.ts";

/** Takes a folder off the list, and tells the server. It also serves a folder that was only synced. */
export async function runRemove(context: ClientContext, name: string): Promise<void> {
  const { api, stateDirectory } = context;
  const list = readSettings(stateDirectory);
  const { given } = locateFolder(name, undefined);
  const settings = settingsOf(list, given) ?? list?.find(({ as }) => as === name);
  if (settings) await changeSettings(stateDirectory, { remove: [settings.folder] });
  const { given: folder, root } = locateFolder(settings?.folder ?? given, undefined);
  // Asking has a running client take up the change, so no pass comes after the server is told.
  const running = (await runningFolders(context)).find((each) => each.root === root);
  if (running) throw stillRunning(folder, `, as process ${running.pid}`);

  const untold = (error: unknown): never => {
    throw settings && error instanceof LarderError ? serverUntold(folder, error) : error;
  };
  const backups: FolderStatus[] = (await api.status().catch(untold)).folders
    .filter((each) => each.source === root && isFromHere(stateDirectory, each));
  if (!settings && backups.length === 0) throw await notAdded(context, folder);
  for (const { path } of backups) {
    if (isStateInUse(stateDirectory, root, path)) throw stillRunning(folder, "");
    await retire(context, { root, remote: path }).catch(untold);
  }
  const remote = backups.at(0)?.path;
  const history = remote ? ` Its history stays, as ${quoted(remote)}.` : "";
  const wasRemoved = !settings && backups.every(({ retired }) => retired);
  const text = `${quoted(folder)} ${
    wasRemoved ? "was removed already" : "is no longer backed up"
  }.${history}`;
  printResult(context, { folder, remote, removed: true }, text);
}

function stillRunning(folder: string, who: string): LarderError {
  const uninstall = commandLine("service", [folder], ["--uninstall"]);
  return new LarderError(
    "locked",
    `A sync of ${quoted(folder)} is still running${who}.`,
    `Stop it, and run this again. If it is a service: ${uninstall}`,
  );
}

function serverUntold(folder: string, error: LarderError): LarderError {
  return new LarderError(
    error.code,
    `${quoted(folder)} is no longer backed up, but the server could not be told. ${error.message}`,
    hasCode(error, "server-too-old")
      ? "It will raise one `silent` alert, which you can dismiss."
      : "Run this again later, or the server raises a `silent` alert.",
  );
}

async function notAdded(context: ClientContext, path: string): Promise<LarderError> {
  const place = await placeOfLocal(context, path);
  const beside = (readSettings(context.stateDirectory) ?? []).map(({ folder }) => folder)
    .filter((folder) => dirname(folder) === dirname(path));
  const meant = nearest(basename(path), beside.map((folder) => basename(folder)));
  return new LarderError(
    "not-found",
    `${quoted(path)} is not one of the folders that are backed up.`,
    place?.path
      ? `To leave it out of its folder: ${
        commandLine("add", [place.folder.folder], ["--exclude", path])
      }`
      : meant
      ? `Did you mean ${quoted(join(dirname(path), meant))}?`
      : "`larder folders` lists them.",
  );
}
