import { LarderError } from "../../../core/errors.ts";
import { parseTypedPath, type TreePath } from "../../../core/paths.ts";
import type { Pruned } from "../../../core/protocol.ts";
import { quoted } from "../../../core/text.ts";
import { print, printStderr } from "../../../system/program.ts";
import { abortable } from "../../fs/abort.ts";
import type { Api } from "../../remote/api.ts";
import type { ClientContext } from "../context.ts";
import { jsonLine } from "../output.ts";
import { openPrompter } from "../prompts.ts";
import { withTypedPath } from "../typed_paths.ts";
import { removeToEnd, totalLine, versionLines } from "./removal.ts";

const COMES_BACK = "A synced file comes back with the next pass, unless you remove it from its " +
  "folder or ignore it in .larderignore.";

/** Removes a path with all its history, once the user has seen what goes and agreed. */
export async function runPurge(
  context: ClientContext,
  remote: string,
  { dryRun = false, yes = false },
): Promise<void> {
  const typed = parseTypedPath(remote);
  const agreed = dryRun || yes ? typed : await confirmed(context, typed);
  const pruned = await purge(context.api, agreed, dryRun);
  print(context.json ? jsonLine(pruned) : report(pruned));
  if (dryRun || yes) printStderr(COMES_BACK);
}

/** Gives the path that the user agreed to. */
async function confirmed({ api, signal }: ClientContext, typed: TreePath): Promise<TreePath> {
  if (!Deno.stdin.isTerminal()) {
    throw new LarderError(
      "usage",
      "A purge cannot be undone, and there is no terminal to ask at. Nothing was removed.",
      "See what would go with --dry-run, then add --yes.",
    );
  }
  const preview = await purge(api, typed, true);
  for (const line of report(preview).split("\n")) printStderr(line);
  printStderr(COMES_BACK);
  const question = `Remove ${quoted(preview.path)} for good, from pinned restore points too?`;
  if (await abortable(openPrompter().confirm(question), signal)) return preview.path;
  throw new LarderError("interrupted", "Nothing was removed.", 'Answer "yes" to purge.');
}

function purge(api: Api, typed: TreePath, dryRun: boolean): Promise<Pruned & { path: TreePath }> {
  const again = dryRun ? "Run it again." : "Run it again with --yes, which finishes what is left.";
  return withTypedPath(typed, async (path) => {
    const { id } = await api.preparePurge(path, dryRun);
    return { path, ...await removeToEnd(api, id, again) };
  });
}

function report(pruned: Pruned): string {
  return [...versionLines(pruned), totalLine(pruned)].join("\n");
}
