/** `restore` with no target: shows or asks, restores, and says how to undo it. */
import { join } from "node:path";
import { hasCode, LarderError } from "../../../core/errors.ts";
import { MiB } from "../../../core/limits.ts";
import { commandLine, counted, printable, quoted } from "../../../core/text.ts";
import { formatLocalTime, formatZonedTime } from "../../../core/times.ts";
import { print, printStderr } from "../../../system/program.ts";
import type { LocalPlace } from "../../backup/local_folders.ts";
import { plainPath } from "../../fs/raw_paths.ts";
import { losesAnything, restoreInPlace } from "../../restore/in_place.ts";
import { RestorePlan } from "../../restore/plan.ts";
import type { ClientContext } from "../context.ts";
import { agrees } from "../prompts.ts";
import { printGaps, printRestored, printSteps, stepLine, stepsInWords } from "../restore_output.ts";
import type { RestoreFlags } from "./restore.ts";

/** So many of each are shown, the ones to check most first. `--dry-run` has all. */
const SHOWN = { actions: ["remove", "replace", "update", "keep", "create"], each: 6 } as const;
/** A restore up to this size is over before anyone could cut it off. */
const QUICK = { steps: 20, bytes: 4 * MiB };

export async function runInPlace(
  context: ClientContext,
  place: LocalPlace,
  flags: RestoreFlags,
): Promise<void> {
  const { at, version, ownersByName, privilegedAttributes } = flags;
  const target = join(place.folder.root, place.path);
  if (flags.delete) await requireKnownOmissions(context, place);
  const request = { at, isVersion: version !== undefined, removes: flags.delete ?? false };
  using plan = await RestorePlan.make(context, place, request);
  const { create } = plan.count();
  nameSkipped(plan);
  if (flags.dryRun) {
    printGaps(plan.gaps);
    return await printSteps(
      context,
      plan.steps.entries(),
      { path: place.remote, target },
      place.folder.remote,
    );
  }
  if (losesAnything(plan) && !flags.overwrite && !await confirm(context, plan, target)) return;

  const commandFor = (moment: string, removes?: boolean): string =>
    commandLine("restore", [plainPath(target) ?? printable(target)], [
      ...["--at", formatZonedTime(moment), "--overwrite"],
      ...removes ? ["--delete"] : [],
      ...context.flagsToRepeat,
    ]);
  let undo: { restorePoint: string; command: string } | undefined;
  const onSafe = (restorePoint: string): void => {
    const isOneFile = plan.listing.get(place.path)?.kind !== "directory";
    undo = { restorePoint, command: commandFor(restorePoint, create > 0 && !isOneFile) };
    if (!mayTakeLong(plan)) return;
    // After a kill, the newest backup is neither of the two.
    printStderr("What is there now is backed up. If this is cut off,");
    printStderr(`  finish it with --at ${plan.at}, or undo it with --at ${restorePoint}`);
  };
  const startedAt = performance.now();
  const counts = await restoreInPlace(context, plan, { ownersByName, privilegedAttributes, onSafe })
    .catch((error) => {
      if (!(error instanceof LarderError) || !(undo || hasCode(error, "interrupted"))) throw error;
      if (undo) printStderr(`To undo what was done: ${undo.command}`);
      throw new LarderError(
        error.code,
        error.message,
        `To go on: ${commandFor(plan.at, flags.delete)}`,
      );
    });
  printRestored(context, counts, { path: place.remote, target, at: plan.at, undo, startedAt });
  if (context.json) return;
  if (undo) print(`To undo this: ${undo.command}`);
  else if (create > 0) print("Nothing was replaced. To undo this, delete what came back.");
  else if (at === undefined && counts.kept === 0) {
    print(
      "It is as in the newest backup. For an earlier state, see `larder versions` and add --at.",
    );
  }
}

function mayTakeLong(plan: RestorePlan): boolean {
  const steps = plan.steps.entries().take(QUICK.steps + 1).toArray();
  return steps.length > QUICK.steps ||
    steps.reduce((sum, [, { size }]) => sum + size, 0) > QUICK.bytes;
}

function nameSkipped(plan: RestorePlan): void {
  if (plan.newerPaths > 0) {
    const what = counted(
      plan.newerPaths,
      "path that was not there then stays",
      "paths that were not there then stay",
    );
    printStderr(`${what}. To remove what is newer, add --delete.`);
  }
  let excluded = 0;
  for (const [path, { action, reason }] of plan.steps.entries()) {
    if (action !== "skip") continue;
    if (reason) printStderr(`${quoted(path)} stays: ${reason}. To restore it, name it.`);
    else excluded++;
  }
  if (excluded === 0) return;
  printStderr(`Left alone, as excluded now or earlier: ${counted(excluded, "path")}.`);
}

/** `--delete` must tell what was not there from what was only not backed up. */
async function requireKnownOmissions(
  { api }: ClientContext,
  { folder }: LocalPlace,
): Promise<void> {
  if (folder.exclude === undefined) {
    throw new LarderError(
      "usage",
      `It is not known what ${quoted(folder.root)} excludes, and --delete must not touch that.`,
      "Add the folder with `larder add` and its --exclude flags, then run this again.",
    );
  }
  if ((await api.status()).now !== undefined) return;
  throw new LarderError(
    "server-too-old",
    "The server is too old to know what a restore point left out, which --delete must not touch.",
    "Upgrade the server, or restore without --delete.",
  );
}

async function confirm(
  { signal }: ClientContext,
  plan: RestorePlan,
  target: string,
): Promise<boolean> {
  const counts = plan.count();
  for (const action of SHOWN.actions) {
    const steps = plan.steps.entries().filter(([, step]) => step.action === action);
    for (const [path, step] of steps.take(SHOWN.each)) printStderr(`  ${stepLine(path, step)}`);
    if (counts[action] > SHOWN.each) {
      printStderr(`  ${action.padEnd(7)} ${counts[action] - SHOWN.each} more`);
    }
  }
  printGaps(plan.gaps);
  const what = `This would ${stepsInWords(counts)}`;
  if (!Deno.stdin.isTerminal()) {
    throw new LarderError(
      "usage",
      `${what}, and there is no terminal to ask at. Nothing was changed.`,
      "To go ahead, add --overwrite. What is there is backed up first.",
    );
  }
  printStderr(`${what}. What is there is backed up first, so it can be undone.`);
  return await agrees(
    `Restore ${quoted(target)} as of ${formatLocalTime(plan.request.at ?? plan.at)}?`,
    signal,
  );
}
