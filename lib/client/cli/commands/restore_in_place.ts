/** `restore` with no target: shows or asks, restores, and says how to undo it. */
import { join } from "node:path";
import { hasCode, LarderError } from "../../../core/errors.ts";
import { commandLine, counted, printable, quoted } from "../../../core/text.ts";
import { formatLocalTime, formatZonedTime } from "../../../core/times.ts";
import { print, printStderr } from "../../../system/program.ts";
import type { LocalPlace } from "../../backup/local_folders.ts";
import { abortable } from "../../fs/abort.ts";
import { plainPath } from "../../fs/raw_paths.ts";
import { losesAnything, restoreInPlace } from "../../restore/in_place.ts";
import { RestorePlan } from "../../restore/plan.ts";
import type { ClientContext } from "../context.ts";
import { openPrompter } from "../prompts.ts";
import { printGaps, printRestored, printSteps, stepLine, stepsInWords } from "../restore_output.ts";
import type { RestoreFlags } from "./restore.ts";

/** A screenful. `--dry-run` has all. */
const MAX_SHOWN = 15;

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
  const steps = () =>
    plan.steps.entries().map(([path, step]) =>
      [plan.remoteOf(path), step] as [string, typeof step]
    );
  if (flags.dryRun) {
    printGaps(plan.gaps);
    return await printSteps(context, steps(), { path: place.remote, target });
  }
  if (losesAnything(plan) && !flags.overwrite) await confirm(context, plan, target);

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

function nameSkipped(plan: RestorePlan): void {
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
): Promise<void> {
  const what = `This would ${stepsInWords(plan.count())}`;
  if (!Deno.stdin.isTerminal()) {
    throw new LarderError(
      "usage",
      `${what}, and there is no terminal to ask at. Nothing was changed.`,
      "See them with --dry-run, then add --overwrite. What is there is backed up first.",
    );
  }
  const shown = plan.steps.entries().filter(([, { action }]) => action !== "skip").take(
    MAX_SHOWN + 1,
  ).toArray();
  for (const [path, step] of shown.slice(0, MAX_SHOWN)) {
    printStderr(`  ${stepLine(path || ".", step)}`);
  }
  if (shown.length > MAX_SHOWN) printStderr("  and more, which --dry-run lists");
  printGaps(plan.gaps);
  printStderr(`${what}. What is there is backed up first, so it can be undone.`);
  const question = `Restore ${quoted(target)} as of ${
    formatLocalTime(plan.request.at ?? plan.at)
  }?`;
  if (await abortable(openPrompter().confirm(question), signal)) return;
  throw new LarderError("interrupted", "Nothing was changed.", 'Answer "yes" to restore.');
}
