import { counted, printable, quoted } from "../../../core/text.ts";
import { formatDuration, formatSize } from "../../../core/units.ts";
import { EXIT, print, printLog } from "../../../system/program.ts";
import { dryRun, type PlannedChange } from "../../backup/dry_run.ts";
import { type FolderOptions, openFolder, prefixFor } from "../../backup/folder.ts";
import { type PassSummary, runPass } from "../../backup/pass.ts";
import { WHOLE_FOLDER } from "../../backup/planning.ts";
import type { ClientContext } from "../context.ts";

/** The restore point names the others. */
const NAMED_UNSETTLED = 20;

export interface SyncOptions extends FolderOptions {
  once?: boolean;
  /** Milliseconds. */
  settle: number;
}

/** Backs up a folder, and goes on doing so until it is stopped, unless told to make one pass. */
export async function runSync(
  context: ClientContext,
  path: string,
  options: SyncOptions,
): Promise<void> {
  const watches = !options.once && !options.dryRun;
  const prefix = await prefixFor(context, path, { as: options.as, waits: watches })
    .catch((error) => {
      // Ctrl-C is how watching ends, also before the server has answered.
      if (!watches || !context.signal.aborted) throw error;
    });
  if (prefix === undefined) return;
  using folder = openFolder(context, path, { ...options, prefix });
  const line = (summary: PassSummary): string => {
    for (const path of folder.unsettled.slice(0, NAMED_UNSETTLED)) {
      folder.reporter.log(`Not whole: ${quoted(path || ".")} kept changing.`);
    }
    return summaryLine(summary, context.json);
  };
  if (watches) {
    // A single pass starts sooner without it.
    const { watchFolder } = await import("../../backup/watch/watch.ts");
    return await watchFolder(folder, options.settle, (each) => printLog(line(each)));
  }

  const show = (next: PlannedChange): boolean =>
    print(context.json ? JSON.stringify(next) : `${next.action.padEnd(6)} ${printable(next.path)}`);
  const summary = options.dryRun
    ? await dryRun(folder, show)
    : await runPass(folder, { paths: WHOLE_FOLDER });
  print(line(summary));
  if (summary.afterFailed) Deno.exitCode = EXIT.failed;
  else if (summary.leftOut > 0 || summary.unsettled) Deno.exitCode = EXIT.leftOut;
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
  const waiting = settling ? `; ${counted(settling, "path")} still settling` : "";
  const time = formatDuration(summary.milliseconds);
  const verb = dryRun ? "Would back up" : settling ? "Still backing up" : "Backed up";
  return `${verb} ${
    quoted(path)
  }: ${changes}; ${traffic}${missing}${changing}${waiting} (${time}).`;
}
