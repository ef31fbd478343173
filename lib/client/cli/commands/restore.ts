import { existsSync } from "node:fs";
import { hasCode, LarderError } from "../../../core/errors.ts";
import { joinPath, nameOf, parentOf, type TreePath } from "../../../core/paths.ts";
import { quoted, shellWord } from "../../../core/text.ts";
import { printStderr } from "../../../system/program.ts";
import { realPath } from "../../backup/folder.ts";
import { type LocalPlace, placeOfLocal, placeOfRemote } from "../../backup/local_folders.ts";
import { readSettings } from "../../backup/settings.ts";
import { LOCAL_FILE_SYSTEM } from "../../fs/file_system.ts";
import type { PutBackOptions } from "../../fs/put_back.ts";
import type { RestorePlan, Step } from "../../restore/plan.ts";
import { restore, type RestoreRequest } from "../../restore/restore.ts";
import type { ClientContext } from "../context.ts";
import { printRestored, printSteps } from "../restore_output.ts";
import { resolveTime } from "../typed_moments.ts";
import { locate, locateHere, parseTarget, withUndeleteHint } from "../typed_paths.ts";

export interface RestoreFlags extends PutBackOptions {
  at?: string;
  version?: number;
  dryRun?: boolean;
  delete?: boolean;
}

/** Restores to a target, or with none to where the path came from. */
export async function runRestore(
  context: ClientContext,
  typed: string,
  typedTarget: string | undefined,
  typedFlags: RestoreFlags,
): Promise<void> {
  const target = typedTarget === undefined ? undefined : parseTarget(typedTarget);
  const flags = { ...typedFlags, at: await resolveTime(context, typedFlags.at) };
  const here = target === undefined ? await locateHere(context, typed) : undefined;
  const located = here ? { typed, remote: here.remote, place: here } : await locate(context, typed);
  const { remote } = located;
  if (typedTarget && located.place && flags.at === undefined && flags.version === undefined) {
    await refuseTimeAsTarget(typedTarget);
  }
  if (flags.version !== undefined) flags.at = await momentOfVersion(context, remote, flags.version);
  const place = here ?? await ownPlace(context, remote, target!, flags);
  await withUndeleteHint(context, located, async () => {
    if (!place) return await restoreTo(context, { ...flags, remote, target: target! });
    await (await import("./restore_in_place.ts")).runInPlace(context, place, flags);
  });
}

/** Not for a path of the tree, since a script written for release 0.1 may restore to `monday`. */
async function refuseTimeAsTarget(target: string): Promise<void> {
  const { parseTime } = await import("../../../core/typed_times.ts");
  const isTime = await Promise.try(() => parseTime(target, Date.now())).then(
    () => true,
    () => false,
  );
  if (!isTime || existsSync(parseTarget(target))) return;
  throw new LarderError(
    "usage",
    `${quoted(target)} is in the place of a target, but reads like a time.`,
    `Did you mean --at ${shellWord(target)}? For a copy of that name, write ${
      shellWord(`./${target}`)
    }.`,
  );
}

async function momentOfVersion(
  { api }: ClientContext,
  path: TreePath,
  id: number,
): Promise<string> {
  const { kind, backedUpAt } = await api.version(path, id);
  if (kind === "deleted") {
    const message = `That version records that ${quoted(path)} was deleted.`;
    throw new LarderError("not-found", message, "Choose an earlier one from `versions`.");
  }
  const found = await api.entry(path, backedUpAt).catch((error) => {
    if (!hasCode(error, "not-found")) throw error;
  });
  if (found?.version === id) return backedUpAt;
  throw new LarderError(
    "not-found",
    `Version ${id} of ${quoted(path)} is in no restore point that is kept.`,
    `Fetch it with \`larder get\` and --version ${id}.`,
  );
}

/**
 * A target that is the path's own place makes it a restore in place. Only for what release 0.1 could
 * not do, since its `--overwrite` needed no right to back up.
 */
async function ownPlace(
  context: ClientContext,
  remote: TreePath,
  target: string,
  flags: RestoreFlags,
): Promise<LocalPlace | undefined> {
  if (!flags.delete && !(flags.overwrite && readSettings(context.stateDirectory)?.length)) return;
  const place = await placeOfLocal(context, target);
  if (!place || !(flags.delete || place.folder.isAdded)) return undefined;
  if (place.remote === remote) return place;
  const isItsDirectory = place.remote === parentOf(remote) &&
    (await context.api.entry(remote, flags.at))?.kind !== "directory";
  return isItsDirectory
    ? { ...place, remote, path: joinPath(place.path, nameOf(remote)) }
    : undefined;
}

async function restoreTo(
  context: ClientContext,
  request: RestoreRequest & RestoreFlags,
): Promise<void> {
  const { remote, target } = request;
  const result = { path: remote, target, startedAt: performance.now() };
  if (request.delete && !request.overwrite && !request.dryRun) {
    throw new LarderError(
      "usage",
      "--delete needs --overwrite.",
      "See what it would do with --dry-run.",
    );
  }
  using extras = request.delete ? await planRemoval(context, request) : undefined;
  // Both parts must be of the same moment.
  if (extras) request = { ...request, at: extras.at };
  if (request.dryRun) {
    return await printSteps(context, previewOf(context, request, extras), { path: remote, target });
  }
  const moved = extras &&
    await (await import("../../restore/removal.ts")).moveExtrasAside(context, extras);
  const counts = await Promise.try(async () => {
    using progress = context.reporter.startProgress("Restoring");
    return await restore(context, request, progress);
  });
  if (counts.kept > 0) {
    printStderr("Add --overwrite to replace what is in the way, or restore elsewhere.");
  }
  for (const count of ["removed", "kept", "failed"] as const) counts[count] += moved?.[count] ?? 0;
  printRestored(context, counts, result);
}

/** Nothing if the target can hold nothing that the backup lacks. */
async function planRemoval(
  context: ClientContext,
  { remote, target, at }: RestoreRequest,
): Promise<RestorePlan | undefined> {
  if (remote === "") {
    throw new LarderError(
      "usage",
      "--delete is for one folder, not for the whole tree.",
      "Name the folder.",
    );
  }
  const isDirectory = (await context.api.entry(remote, at))?.kind === "directory";
  if (!isDirectory || !LOCAL_FILE_SYSTEM.leadsToDirectory(target)) return undefined;
  const { exclude } = (await placeOfRemote(context, remote))?.folder ?? {};
  const folder = { folder: target, root: realPath(target), remote, exclude };
  const { RestorePlan } = await import("../../restore/plan.ts");
  return await RestorePlan.make(context, { folder, path: "", remote }, { at, removes: true });
}

async function* previewOf(
  context: ClientContext,
  request: RestoreRequest & RestoreFlags,
  extras: RestorePlan | undefined,
): AsyncGenerator<[string, Step]> {
  for (const [path, step] of extras?.steps.entries() ?? []) {
    if (step.action === "remove") yield [extras!.remoteOf(path), step];
  }
  const { previewRestore } = await import("../../restore/preview.ts");
  yield* previewRestore(context, { ...request, overwrite: request.overwrite || request.delete });
}
