import { joinPath } from "../../../core/paths.ts";
import { counted, quoted } from "../../../core/text.ts";
import { formatSize } from "../../../core/units.ts";
import { EXIT, writeStderr } from "../../../system/program.ts";
import { compare, DIFFERENCES, type LocalDifference } from "../../backup/diff.ts";
import { checkIsFolder, type FolderOptions, locateFolder, prefixFor } from "../../backup/folder.ts";
import { Source } from "../../fs/source.ts";
import { type ClientContext, printResult } from "../context.ts";

/** Names each way in which a folder and its backup differ. It changes neither. */
export async function runDiff(
  context: ClientContext,
  typed: string,
  { as, exclude }: Pick<FolderOptions, "as" | "exclude">,
): Promise<void> {
  const prefix = await prefixFor(context, typed, { as, waits: false });
  const { given, root, remote } = locateFolder(typed, as, prefix);
  checkIsFolder(root, given, false);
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
  });
  const matches = differences === 0;
  const verdict = matches ? "the backup matches" : counted(differences, "difference");
  const text = `Compared ${counted(files, "file")} (${formatSize(bytes)}) in ${quoted(root)} ` +
    `with ${quoted(remote)}: ${verdict}.`;
  printResult(context, { folder: root, remote, files, bytes, differences, matches }, text);
  if (!matches) Deno.exitCode = EXIT.failed;
}

function lineOf(path: string, { difference, detail }: LocalDifference): string {
  return `${DIFFERENCES[difference]}: ${quoted(path || ".")}${detail ? ` (${detail})` : ""}`;
}
