import { join } from "node:path";
import { parentOf, relativeTo } from "../../../core/paths.ts";
import type { Entry } from "../../../core/protocol.ts";
import { counted, printable, quoted } from "../../../core/text.ts";
import { formatLocalTime } from "../../../core/times.ts";
import { print, printStderr } from "../../../system/program.ts";
import { type Lost, Undeletion } from "../../restore/undelete.ts";
import { type ClientContext, printResult } from "../context.ts";
import { agrees } from "../prompts.ts";
import { printRestored } from "../restore_output.ts";
import { resolveTime } from "../typed_moments.ts";
import { locateHere } from "../typed_paths.ts";

/** With more, and no `--since`, most of them were likely deleted on purpose long ago. */
const MAX_UNASKED = 100;

export async function runUndelete(
  context: ClientContext,
  typed = ".",
  flags: { since?: string; dryRun?: boolean },
): Promise<void> {
  const startedAt = performance.now();
  const since = await resolveTime(context, flags.since, "first");
  const place = await locateHere(context, typed);
  const [path, target] = [place.remote, join(place.folder.root, place.path)];
  using undeletion = new Undeletion(context, place, since);
  await undeletion.find();
  const { lost, passedOver, blocked } = undeletion;
  const files = Iterator.from(lost).filter(({ entry }) => entry.kind !== "directory").reduce(
    (n) => n + 1,
    0,
  );
  if (passedOver > 0) {
    printStderr(
      `Passed over ${
        counted(passedOver, "file")
      }: excluded, of version control, or in a directory ` +
        "that is now a file. Name a path to get it.",
    );
  }
  const nameOf = ({ path }: Entry): string =>
    printable(
      relativeTo(path.startsWith(`${place.remote}/`) ? place.remote : parentOf(place.remote), path),
    );
  if (flags.dryRun) {
    for (const { entry, deletedAt } of lost) {
      const { path, kind, size, version } = entry;
      const text = `create  ${nameOf(entry)}${kind === "directory" ? "/" : ""}  (${
        deletion({ deletedAt })
      })`;
      printResult(context, { path, action: "create", kind, size, version, deletedAt }, text);
    }
    for (const { entry, reason } of blocked) {
      printStderr(`Cannot restore ${quoted(entry.path)}: ${reason}.`);
    }
    const text = `Would bring back ${counted(files, "file")} to ${quoted(target)}.`;
    return printResult(context, { path, target, files, dryRun: true }, text);
  }
  const asks = files > MAX_UNASKED && !since && Deno.stdin.isTerminal();
  if (asks && !await confirm(context, undeletion, files)) return;
  const counts = await undeletion.bringBack((entry) => {
    if (!context.json) printStderr(`Brought back ${nameOf(entry)}`);
  });
  if (lost.length + blocked.length > 0 || context.json) {
    return printRestored(context, counts, { path, target, startedAt });
  }
  print(
    `Nothing is missing at ${quoted(target)}${
      since ? ` that was deleted since ${formatLocalTime(since)}` : ""
    }. ` +
      "For an earlier version of a file, see `larder versions`.",
  );
}

function deletion({ deletedAt }: Pick<Lost, "deletedAt">): string {
  return deletedAt ? `deleted ${formatLocalTime(deletedAt)}` : "deleted since the last backup";
}

function confirm({ signal }: ClientContext, { lost }: Undeletion, files: number): Promise<boolean> {
  const times = Iterator.from(lost).flatMap(({ deletedAt }) => deletedAt ? [deletedAt] : []);
  const deletedAt = times.reduce<string | undefined>((a, b) => a && a < b ? a : b, undefined);
  const question = `Bring back ${counted(files, "file")}, the first of them ${
    deletion({ deletedAt })
  }?`;
  return agrees(question, signal, "See them with --dry-run, and choose with --since or a path.");
}
