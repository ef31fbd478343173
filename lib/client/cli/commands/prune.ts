/** `prune` and `purge`, which follow the server's work and name what it removes. */
import { type ErrorCode, hasCode, LarderError } from "../../../core/errors.ts";
import { parseTypedPath, type TreePath } from "../../../core/paths.ts";
import { policyInWords } from "../../../core/policy.ts";
import type { Pruned } from "../../../core/protocol.ts";
import { counted, printable, quoted } from "../../../core/text.ts";
import { formatLocalTime, formatZonedTime } from "../../../core/times.ts";
import { formatDuration, formatSize } from "../../../core/units.ts";
import { print, printStderr } from "../../../system/program.ts";
import { abortable } from "../../fs/abort.ts";
import type { Api } from "../../remote/api.ts";
import { type ClientContext, jsonLine, printResult } from "../context.ts";
import { openPrompter } from "../prompts.ts";
import { knownSpelling, locate } from "../typed_paths.ts";

/** A screenful. `--json` has more. */
const MAX_SHOWN = 20;
const COMES_BACK = "A synced file comes back with the next pass, unless you remove it from its " +
  "folder or ignore it in .larderignore.";
const NO_POLICY = "Nothing was removed: the server has no policy, and none was given. " +
  "Give one, such as --keep all=7d,daily=30d,weekly=1y.";
const HELD =
  "only because many files changed soon after, or to undo a restore. To remove them, add --release-holds.";
const NOTHING: Omit<Pruned, "dryRun"> = {
  restorePoints: 0,
  versions: 0,
  originalBytes: 0,
  freedBytes: 0,
  folders: [],
  sample: [],
};

/** Thins out history by the given policy, or else by the server's. */
export async function runPrune(
  { api, json }: ClientContext,
  options: { keep?: string; dryRun?: boolean; releaseHolds?: boolean },
): Promise<void> {
  const { dryRun = false } = options;
  const { id, keep = null } = await api.preparePrune(options.keep, dryRun, options.releaseHolds);
  if (id === null) {
    (json ? printStderr : print)(NO_POLICY);
    if (json) print(jsonLine({ keep, dryRun, ...NOTHING }));
    return;
  }
  const pruned = await removeToEnd(api, id, "What the policy keeps is safe. Run prune again.");
  if (json) return void print(jsonLine({ keep, ...pruned }));
  print([
    `Policy: ${printable(keep ?? "")}${options.keep === undefined ? " (the server's)" : ""}`,
    `That keeps ${policyInWords(keep!)}.`,
    ...pruned.folders.flatMap(folderLines),
    ...versionLines(pruned),
    totalLine(pruned),
    ...mirrorLines(pruned),
  ].join("\n"));
}

function folderLines(
  { path, keptCount, heldCount = 0, droppedCount, dropped }: Pruned["folders"][number],
): string[] {
  const shown = dropped.slice(0, MAX_SHOWN);
  const others = droppedCount - shown.length;
  return [
    `${quoted(path)}: keep ${counted(keptCount, "restore point")}, remove ${droppedCount}`,
    ...shown.map((time) => `  ${formatZonedTime(time)}`),
    ...others > 0 ? [`  and ${counted(others, "other")}`] : [],
    ...heldCount > 0 ? [`  ${heldCount} of those kept ${HELD}`] : [],
  ];
}

/** Removes a path with all its history, once the user has seen what goes and agreed. */
export async function runPurge(
  context: ClientContext,
  remote: string,
  { dryRun = false, yes = false },
): Promise<void> {
  if (/^\.\.?(\/|$)/.test(remote)) {
    throw new LarderError(
      "usage",
      "A purge cannot be undone, so it takes only a path of the server's tree.",
      `That would be ${quoted((await locate(context, remote)).remote)}.`,
    );
  }
  const path = parseTypedPath(remote);
  const typed = await knownSpelling(context, path) ?? path;
  const agreed = dryRun || yes ? typed : await confirmed(context, typed);
  const pruned = await purge(context.api, agreed, dryRun);
  printResult(context, pruned, report(pruned));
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

async function purge(
  api: Api,
  path: TreePath,
  dryRun: boolean,
): Promise<Pruned & { path: TreePath }> {
  const again = dryRun ? "Run it again." : "Run it again with --yes, which finishes what is left.";
  const { id } = await api.preparePurge(path, dryRun);
  return { path, ...await removeToEnd(api, id, again) };
}

function report(pruned: Pruned): string {
  return [...versionLines(pruned), totalLine(pruned), ...mirrorLines(pruned)].join("\n");
}

function mirrorLines({ dryRun, mirrors = [], versions }: Pruned): string[] {
  if (versions === 0 || mirrors.length === 0) return [];
  const keeps = dryRun ? "would keep" : "keeps";
  return [
    ...mirrors.map(({ url, until, graceMs }) =>
      `The mirror in ${printable(url)} ${keeps} its copy until ` +
      `${until ? formatLocalTime(until) : `${formatDuration(graceMs)} after it can be used again`}.`
    ),
    `Another disk that takes turns there ${keeps} it for ${
      formatDuration(mirrors[0].graceMs)
    } after it is back.`,
    "To shorten that, run `larder-server mirror expire` on the server itself.",
  ];
}

/** Runs prepared work to its end. `again` says what to do if that end is not known. */
async function removeToEnd(api: Api, id: string, again: string): Promise<Pruned> {
  // The server holds each answer back for a while, so this loop needs no pause.
  while (true) {
    const { pruned, error } = await api.removal(id).catch((error) => {
      if (!hasCode(error, "not-found")) throw error;
      throw new LarderError(
        "unavailable",
        "The server restarted, so it is not known how far the work got.",
        again,
      );
    });
    if (error) throw new LarderError(error.code as ErrorCode, error.message, error.hint);
    if (pruned) return pruned;
  }
}

function versionLines({ sample, versions }: Pruned): string[] {
  const lines = sample.slice(0, MAX_SHOWN).map(({ backedUpAt, kind, size, path }) => {
    const what = kind === "file" ? formatSize(size) : kind;
    return `${formatLocalTime(backedUpAt, { exact: true })}  ${what.padStart(10)}  ${
      printable(path)
    }`;
  });
  const others = versions - lines.length;
  return others > 0 ? [...lines, `And ${counted(others, "other version")}.`] : lines;
}

function totalLine(pruned: Pruned): string {
  const { dryRun, restorePoints, versions, originalBytes, freedBytes } = pruned;
  const points = restorePoints > 0 ? `${counted(restorePoints, "restore point")} and ` : "";
  const what = `${points}${counted(versions, "version")} (${formatSize(originalBytes)})`;
  const space = `about ${formatSize(freedBytes)}`;
  return dryRun ? `Would remove ${what} and free ${space}.` : `Removed ${what} and freed ${space}.`;
}
