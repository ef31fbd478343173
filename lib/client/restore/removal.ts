/** `--delete`: takes away what was not there at the moment that is restored. */
import { causeOf } from "../../core/errors.ts";
import { parentOf } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/times.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import { LOCAL_FILE_SYSTEM } from "../fs/file_system.ts";
import type { RestorePlan } from "./plan.ts";
import { type RestoreCounts, RestoreReport } from "./report.ts";
import type { FolderContext } from "../backup/folder.ts";
import { Target } from "./target.ts";

/** What a directory holds goes before it. One that still holds anything, such as what is excluded, stays. */
export async function removeExtras(
  plan: RestorePlan,
  target: Target,
  { counts, progress }: RestoreReport,
  signal: AbortSignal,
  removeFile: (path: string) => void,
): Promise<void> {
  for (const [path, { action, kind }] of plan.steps.entries({ backwards: true })) {
    // A database's log goes with the old database, once the other has arrived.
    if (action !== "remove" || plan.isLogOfListed(path)) continue;
    await yieldOrAbort(signal);
    try {
      if (!target.inspect(path) || (kind === "directory" && !await plan.source.isEmpty(path))) {
        continue;
      }
      using _unlocked = unlock(target, parentOf(path));
      if (kind === "directory") target.remove(path);
      else removeFile(path);
      counts.removed++;
    } catch (error) {
      counts.failed++;
      progress.log(`Not removed: ${quoted(path)}: ${causeOf(error)}.`);
    }
  }
}

function unlock(target: Target, directory: string): Disposable | undefined {
  const stat = target.inspect(directory)!;
  if (!target.unlockDirectory(directory, stat)) return undefined;
  return { [Symbol.dispose]: () => target.setMode(directory, stat.mode!) };
}

/** A target that is no synced folder cannot be backed up first, so its files are moved, beside it. */
export async function moveExtrasAside(
  { reporter, signal }: FolderContext,
  plan: RestorePlan,
): Promise<Pick<RestoreCounts, "removed" | "failed" | "kept">> {
  using progress = reporter.startProgress("Removing");
  const report = new RestoreReport(progress);
  const { root } = plan.source;
  const place = `${root}.removed-${isoTime(Date.now()).replace(/\D/g, "")}`;
  const target = new Target(LOCAL_FILE_SYSTEM, root);
  let aside: Target | undefined;
  const makeAside = (): Target => {
    Deno.mkdirSync(place, { mode: 0o700 });
    progress.log(
      `What was not there then is moved to ${quoted(place)}. Delete that when you are sure.`,
    );
    return new Target(LOCAL_FILE_SYSTEM, place);
  };
  for (const [path, { action, reason }] of plan.steps.entries()) {
    if (action !== "keep" || plan.listing.get(path)) continue;
    report.counts.kept++;
    progress.log(`Not removed: ${quoted(path)}: ${reason}.`);
  }
  await removeExtras(
    plan,
    target,
    report,
    signal,
    (path) => target.moveTo(aside ??= makeAside(), path),
  );
  return report.counts;
}
