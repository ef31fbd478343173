import { join } from "node:path";
import { joinPath } from "../../../core/paths.ts";
import { counted, quoted } from "../../../core/text.ts";
import { formatSize } from "../../../core/units.ts";
import { EXIT, writeStderr } from "../../../system/program.ts";
import { userDirectory } from "../../../system/user_folders.ts";
import { compare, DIFFERENCES, type LocalDifference } from "../../backup/diff.ts";
import { checkIsFolder, type FolderOptions, locateFolder } from "../../backup/folder.ts";
import { type LocalPlace, placeOfLocal, remoteOf, settingsOf } from "../../backup/local_folders.ts";
import { readSettings } from "../../backup/settings.ts";
import { patternFor } from "../../backup/typed_patterns.ts";
import { Source } from "../../fs/source.ts";
import { statOrNothing } from "../../fs/stat.ts";
import { type ClientContext, printResult } from "../context.ts";

/** Names each way in which a folder and its backup differ. It changes neither. */
export async function runDiff(
  context: ClientContext,
  typed = ".",
  flags: Pick<FolderOptions, "as" | "exclude">,
): Promise<void> {
  const { folder: { root, remote, exclude = [] }, path: within } = await partToCompare(
    context,
    typed,
    flags,
  );
  let differences = 0;
  const { files, bytes } = await compare({
    ...context,
    source: new Source(root),
    remote,
    exclude,
    onDifference(path, found) {
      differences++;
      // The progress bar may be on this line.
      if (Deno.stderr.isTerminal()) writeStderr("\r\x1b[K");
      printResult(context, { path: joinPath(remote, path), ...found }, lineOf(path, found));
    },
  }, within);
  const matches = differences === 0;
  const verdict = matches ? "the backup matches" : counted(differences, "difference");
  const text =
    `Compared ${counted(files, "file")} (${formatSize(bytes)}) in ${quoted(join(root, within))} ` +
    `with ${quoted(joinPath(remote, within))}: ${verdict}.`;
  printResult(context, { folder: root, remote, files, bytes, differences, matches }, text);
  if (!matches) Deno.exitCode = EXIT.failed;
}

/** A folder that was added keeps its settings. A path within a synced folder stands for that part. */
async function partToCompare(
  context: ClientContext,
  typed: string,
  flags: Pick<FolderOptions, "as" | "exclude">,
): Promise<Omit<LocalPlace, "remote">> {
  const { given, root } = locateFolder(typed, flags.as);
  const settings = settingsOf(readSettings(context.stateDirectory), given);
  const as = flags.as ?? settings?.as;
  const isFolder = statOrNothing(root)?.isDirectory;
  const remote = isFolder ? await remoteOf(context, { folder: given, as }) : undefined;
  const isItself = as !== undefined || settings ||
    (remote && await context.api.newestVersion(remote));
  const place = isItself || !statOrNothing(root) ? undefined : await placeOfLocal(context, given);
  if (!place) checkIsFolder(root, given, false);
  const folder = place?.folder ??
    { folder: given, root, remote: remote!, exclude: settings?.exclude };
  const names = [folder.folder, folder.root];
  const exclude = [
    ...folder.exclude?.map((each) => patternFor(each, names)) ?? [],
    ...flags.exclude.map((each) => patternFor(each, names, userDirectory())),
  ];
  return { folder: { ...folder, exclude }, path: place?.path ?? "" };
}

function lineOf(path: string, { difference, detail }: LocalDifference): string {
  return `${DIFFERENCES[difference]}: ${quoted(path || ".")}${detail ? ` (${detail})` : ""}`;
}
