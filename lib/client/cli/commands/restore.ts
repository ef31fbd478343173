import { gapLines } from "../../../core/gaps.ts";
import { parseTypedPath } from "../../../core/paths.ts";
import { counted, quoted } from "../../../core/text.ts";
import { formatDuration, formatSize } from "../../../core/units.ts";
import { EXIT, printStderr } from "../../../system/program.ts";
import type { RestoreCounts } from "../../restore/report.ts";
import { restore, type RestoreRequest } from "../../restore/restore.ts";
import { type ClientContext, printResult } from "../context.ts";
import { parseTarget, withTypedPath } from "../typed_paths.ts";

export async function runRestore(
  context: ClientContext,
  remote: string,
  target: string,
  options: Omit<RestoreRequest, "remote" | "target">,
): Promise<void> {
  const request = { ...options, remote: parseTypedPath(remote), target: parseTarget(target) };
  const startedAt = performance.now();
  const counts = await withTypedPath(request.remote, async (remote) => {
    using progress = context.reporter.startProgress("Restoring");
    return await restore(context, { ...request, remote }, progress);
  });
  const ms = Math.round(performance.now() - startedAt);
  if (counts.kept > 0) {
    printStderr("Add --overwrite to replace what is in the way, or restore elsewhere.");
  }
  if (counts.damaged > 0) {
    printStderr("An earlier version may be whole: see `versions`, and use --at.");
  }
  for (const gaps of counts.gaps) {
    for (const line of gapLines(gaps, (time) => `To get that, add --at ${time}`)) printStderr(line);
  }
  const result = { path: request.remote, target: request.target, ...counts, milliseconds: ms };
  printResult(context, result, summary(counts, request.target, ms));
  const { kept, damaged, outdated, failed, inexact, renamed, gaps } = counts;
  if (kept + damaged + outdated + failed + inexact + renamed + gaps.length > 0) {
    Deno.exitCode = EXIT.leftOut;
  }
}

function summary(counts: RestoreCounts, target: string, ms: number): string {
  const others = ([
    [counts.unchanged, "already there"],
    [counts.kept, "kept as found"],
    [counts.damaged, "damaged"],
    [counts.outdated, "in an earlier version"],
    [counts.failed, "failed"],
    [counts.renamed, "renamed"],
    [counts.inexact, "without some attribute"],
  ] as const).filter(([count]) => count > 0).map(([count, what]) => counted(count, what, what));
  if (counts.gaps.length > 0) others.push("not whole");
  const restored = `Restored ${counted(counts.files, "file")} (${formatSize(counts.bytes)})`;
  return [`${restored} to ${quoted(target)} in ${formatDuration(ms)}`, ...others].join("; ") + ".";
}
