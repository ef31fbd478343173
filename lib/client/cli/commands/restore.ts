import { sep } from "node:path";
import { hasCode, LarderError } from "../../../core/errors.ts";
import { decodePath, encodePath, parseTypedPath, type TreePath } from "../../../core/paths.ts";
import { counted, quoted } from "../../../core/text.ts";
import { formatDuration, formatSize } from "../../../core/units.ts";
import { EXIT, print, printStderr } from "../../../system/program.ts";
import { userPath } from "../../../system/user_folders.ts";
import type { RestoreCounts } from "../../restore/report.ts";
import { restore, type RestoreRequest } from "../../restore/restore.ts";
import type { ClientContext } from "../context.ts";
import { jsonLine } from "../output.ts";
import { Progress } from "../progress.ts";

export async function runRestore(
  context: ClientContext,
  remote: string,
  target: string,
  options: { at?: string; overwrite?: boolean },
): Promise<void> {
  const request = { ...options, remote: parseTypedPath(remote), target: parseTarget(target) };
  const startedAt = performance.now();
  const counts = await restoreWithProgress(context, request);
  const ms = Math.round(performance.now() - startedAt);
  if (counts.kept > 0) {
    printStderr("Add --overwrite to replace what is in the way, or restore elsewhere.");
  }
  if (counts.damaged > 0) {
    printStderr("An earlier version may be whole: see `versions`, and use --at.");
  }
  print(
    context.json
      ? jsonLine({ path: request.remote, target: request.target, ...counts, milliseconds: ms })
      : summary(counts, request.target, ms),
  );
  const { kept, damaged, failed, inexact, renamed } = counts;
  if (kept + damaged + failed + inexact + renamed > 0) Deno.exitCode = EXIT.leftOut;
}

/** Absolute, with a separator at the end if the text had one. */
export function parseTarget(text: string): string {
  // An unset shell variable must not come to mean the current directory.
  if (text === "") {
    throw new LarderError("usage", "The target is empty.", "Give a path, or . for this directory.");
  }
  const path = userPath(text);
  const namesDirectory = text.endsWith("/") || text.endsWith(sep);
  return namesDirectory && !path.endsWith(sep) ? path + sep : path;
}

async function restoreWithProgress(
  { api, signal }: ClientContext,
  request: RestoreRequest,
): Promise<RestoreCounts> {
  using progress = new Progress("Restoring");
  try {
    return await restore(api, request, progress, signal);
  } catch (error) {
    // A name may really hold a backslash, so the text as typed comes first.
    const remote = withRawBytes(request.remote);
    if (!hasCode(error, "not-found") || remote === request.remote) throw error;
    return await restore(api, { ...request, remote }, progress, signal);
  }
}

/** Reads `\xff` as that byte, which is how `ls` prints a name that is not UTF-8. */
export function withRawBytes(typed: TreePath): TreePath {
  return decodePath(encodePath(typed).replace(/%5Cx([89a-f][\da-f])/gi, "%$1"));
}

function summary(counts: RestoreCounts, target: string, ms: number): string {
  const others = ([
    [counts.unchanged, "already there"],
    [counts.kept, "kept as found"],
    [counts.damaged, "damaged"],
    [counts.failed, "failed"],
    [counts.renamed, "renamed"],
    [counts.inexact, "without some attribute"],
  ] as const).filter(([count]) => count > 0).map(([count, what]) => counted(count, what, what));
  const restored = `Restored ${counted(counts.files, "file")} (${formatSize(counts.bytes)})`;
  return [`${restored} to ${quoted(target)} in ${formatDuration(ms)}`, ...others].join("; ") + ".";
}
