/** How the commands that restore say what they would do, and what they did. */
import { gapLines } from "../../core/gaps.ts";
import { joinPath } from "../../core/paths.ts";
import type { FolderGaps } from "../../core/protocol.ts";
import { counted, printable, quoted } from "../../core/text.ts";
import { formatDuration, formatSize } from "../../core/units.ts";
import { EXIT, printStderr } from "../../system/program.ts";
import type { Action, Step } from "../restore/plan.ts";
import { isComplete, type RestoreCounts } from "../restore/report.ts";
import { type ClientContext, printResult } from "./context.ts";

export type Steps =
  | Iterable<[path: string, step: Step]>
  | AsyncIterable<[path: string, step: Step]>;

const VERBS: [Action, string][] = [
  ["replace", "replace"],
  ["update", "set the attributes of"],
  ["remove", "remove"],
  ["create", "bring back"],
  ["keep", "keep, unrestored,"],
];

export function stepLine(path: string, { action, kind, reason }: Step): string {
  const name = printable((path || ".") + (kind === "directory" ? "/" : ""));
  return `${action.padEnd(7)} ${name}${reason ? `  (${printable(reason)})` : ""}`;
}

/** As in "replace 2 paths, and remove 1 path". */
export function stepsInWords(counts: Partial<Record<Action, number>>): string {
  const parts = VERBS.filter(([action]) => counts[action])
    .map(([action, verb]) => `${verb} ${counted(counts[action]!, "path")}`);
  return [parts.slice(0, -1).join(", "), parts.at(-1)].filter(Boolean).join(", and ") ||
    "change nothing";
}

/** For `--dry-run`. The paths are below `base` in the tree. */
export async function printSteps(
  context: ClientContext,
  steps: Steps,
  result: { path: string; target: string },
  base = "",
): Promise<void> {
  const counts = { create: 0, replace: 0, update: 0, remove: 0, keep: 0 };
  for await (const [path, step] of steps) {
    if (step.action === "skip") continue;
    counts[step.action]++;
    printResult(context, { path: joinPath(base, path), ...step }, stepLine(path, step));
  }
  const text = `A restore to ${quoted(result.target)} would ${stepsInWords(counts)}.`;
  printResult(context, { ...result, ...counts, dryRun: true }, text);
}

export function printGaps(all: FolderGaps[]): void {
  for (const gaps of all) {
    for (const line of gapLines(gaps, (time) => `To get that, add --at ${time}`)) printStderr(line);
  }
}

/** Also sets the exit status. */
export function printRestored(
  context: ClientContext,
  counts: RestoreCounts,
  result: { path: string; target: string; startedAt: number } & Record<string, unknown>,
): void {
  const { startedAt, ...fields } = result;
  const milliseconds = Math.round(performance.now() - startedAt);
  if (counts.damaged > 0) {
    printStderr("An earlier version may be whole: see `versions`, and use --at.");
  }
  printGaps(counts.gaps);
  printResult(
    context,
    { ...fields, ...counts, milliseconds },
    summary(counts, result.target, milliseconds),
  );
  if (!isComplete(counts)) Deno.exitCode = EXIT.leftOut;
}

function summary(counts: RestoreCounts, target: string, ms: number): string {
  const others = ([
    [counts.unchanged, "already there"],
    [counts.removed, "removed"],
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
