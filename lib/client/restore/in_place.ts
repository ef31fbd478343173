/**
 * Restores into the synced folder itself, in a way that can be undone.
 *
 * The plan fixes the moment. If it would lose anything, the folder is taken from any running client
 * and gets a pass, whose restore point is the way back. Then `Safeguard` proves of each path that the
 * server has it, and looks again just before it goes. The changes are noted for the next pass, which
 * tells the server that they were intended.
 */
import { LarderError } from "../../core/errors.ts";
import { directoriesAbove } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { DiskCounter } from "../../system/spool.ts";
import type { Folder, FolderContext } from "../backup/folder.ts";
import { runPass } from "../backup/pass.ts";
import { WHOLE_FOLDER } from "../backup/planning.ts";
import { borrowFolder } from "../backup/running/questions.ts";
import { LOCAL_FILE_SYSTEM } from "../fs/file_system.ts";
import type { PutBackOptions } from "../fs/put_back.ts";
import { databaseBeside } from "../fs/sqlite_files.ts";
import { LOSING, type RestorePlan } from "./plan.ts";
import { removeExtras } from "./removal.ts";
import { type RestoreCounts, RestoreReport } from "./report.ts";
import { type RestoreItem, Restorer } from "./restorer.ts";
import { Safeguard } from "./safeguard.ts";
import { Target, type TargetOptions } from "./target.ts";

export interface InPlaceOptions extends PutBackOptions {
  /** Hears of the restore point that is the way back, before anything is changed. */
  onSafe(restorePoint: string): void;
}

export function losesAnything(plan: RestorePlan): boolean {
  const counts = plan.count();
  return LOSING.some((action) => counts[action] > 0);
}

export async function restoreInPlace(
  context: FolderContext,
  plan: RestorePlan,
  { onSafe, ...options }: InPlaceOptions,
): Promise<RestoreCounts> {
  if (!losesAnything(plan)) return await carryOut(context, plan, { ...options, overwrite: false });
  const { folder: path, root, remote, exclude } = plan.place.folder;
  const isRetired = (await context.api.status()).folders
    .some((each) => each.path === remote && each.retired);
  // Without --before and --after, which may write the very files that are to be restored.
  const settings = { as: remote, exclude: exclude ?? [], onlyKnown: exclude === undefined };
  using folder = await borrowFolder(context, path, settings);
  if (folder.source.root !== root) throw leadsElsewhere(folder);
  onSafe(await safetyPass(folder));
  if (isRetired) await context.api.retire(folder.claim);
  using safeguard = new Safeguard(folder);
  for (const { path } of chosenItems(plan)) await spareIfUnsafe(plan, safeguard, path);
  for (const [path, { action }] of plan.steps.entries()) {
    if (action === "remove") await spareIfUnsafe(plan, safeguard, path);
  }
  folder.state.noteRestored(
    plan.steps.entries().filter(([, { action }]) => LOSING.includes(action))
      .map(([path, { action }]) => ({ path, isRemoved: action === "remove" })),
  );
  const { beforeLoss } = safeguard;
  return await carryOut(context, plan, { ...options, overwrite: true, beforeLoss });
}

function leadsElsewhere({ given }: Folder): LarderError {
  return new LarderError(
    "local-file",
    `${quoted(given)} now leads to another directory, so this one cannot be backed up first.`,
    "Name a place to restore to: larder restore PATH TARGET.",
  );
}

async function safetyPass(folder: Folder): Promise<string> {
  try {
    return (await runPass(folder, { paths: WHOLE_FOLDER, quiet: true, hold: true })).restorePoint!;
  } catch (error) {
    if (!(error instanceof LarderError)) throw error;
    throw new LarderError(
      error.code,
      `Nothing was restored, because the folder could not be backed up first. ${error.message}`,
      `${error.hint} Or restore to another place: larder restore PATH TARGET.`,
    );
  }
}

async function spareIfUnsafe(plan: RestorePlan, safeguard: Safeguard, path: string): Promise<void> {
  const step = plan.steps.get(path);
  if (step?.action === "create") return;
  const reason = await safeguard.check(path);
  // One that is only a directory of others, or another name, loses nothing by staying.
  if (reason && step) plan.steps.set(path, { ...step, action: "keep", reason });
}

async function carryOut(
  context: FolderContext,
  plan: RestorePlan,
  options: TargetOptions & { overwrite: boolean },
): Promise<RestoreCounts> {
  using progress = context.reporter.startProgress("Restoring");
  const report = new RestoreReport(progress);
  using _summary = { [Symbol.dispose]: () => report.sumUp() };
  report.counts.gaps = plan.gaps;
  for (const [path, { action, reason, kind }] of plan.steps.entries()) {
    if (action !== "keep") continue;
    report.notRestored({ path: plan.remoteOf(path), kind, size: 0 }, "kept", reason!);
  }
  const counts = plan.count();
  if (counts.create === 0 && !options.overwrite) return report.counts;

  const above = await missingDirectories(context, plan);
  const isGone = !plan.source.stat("");
  const root = plan.listing.get("") ?? above.find(({ path }) => path === "")?.entry;
  const target = new Target(LOCAL_FILE_SYSTEM, plan.source.root, options, root);
  // First, so that there is room, and no name is in the way.
  await removeExtras(plan, target, report, context.signal, (path) => target.remove(path));
  const items = (): Iterable<RestoreItem> => chosenItems(plan).filter(({ path }) => path !== "");
  for (const { entry } of items()) report.listed([entry]);
  const isPresent = plan.request.at === undefined;
  using restorer = new Restorer(context, target, report, options.overwrite, isPresent);
  await restorer.restore([above.filter(({ path }) => path !== ""), items()]);
  if (root && (isGone || (plan.place.path === "" && !plan.isSpared("", true)))) {
    report.warn(root, target.applyMetadata("", root));
  }
  return report.counts;
}

/** Those that lead to the place, as they were at the moment. */
async function missingDirectories(
  { api }: FolderContext,
  plan: RestorePlan,
): Promise<RestoreItem[]> {
  const items: RestoreItem[] = [];
  for (const path of directoriesAbove(plan.place.path)) {
    const entry = plan.source.statIfReadable(path)
      ? undefined
      : await api.entry(plan.remoteOf(path), plan.at);
    if (entry) items.push({ path, entry });
  }
  return items;
}

/**
 * The entries that differ, and what a `Restorer` must see with them: the directories, whose times it
 * sets, the other names of a hard link, and the other files of a database.
 */
function* chosenItems(plan: RestorePlan): Generator<RestoreItem> {
  const groupsOf = (path: string, entry?: Entry): string[] =>
    [databaseBeside(path) ?? path, entry?.link ? `\0${entry.link}` : []].flat();
  using changed = new DiskCounter<string>();
  for (const [path, { action }] of plan.steps.entries()) {
    if (action !== "keep" && action !== "skip") changed.add(groupsOf(path, plan.listing.get(path)));
  }
  for (const [path, entry] of plan.listing.entries()) {
    const isDirectory = entry.kind === "directory";
    if (!isDirectory && !groupsOf(path, entry).some((group) => changed.has(group))) continue;
    if (plan.isSpared(path, isDirectory) || plan.steps.get(path)?.action === "skip") continue;
    const isLog = entry.kind === "file" && databaseBeside(path) !== undefined;
    yield { path, entry, log: isLog ? "listed" : undefined };
  }
}
