/** Shows what a pass would do. It claims nothing, sends nothing and remembers nothing. */
import { fingerprint, type Kind } from "../../core/metadata.ts";
import { joinPath, type TreePath } from "../../core/paths.ts";
import { FileReader } from "../content/read_file.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import type { Folder } from "./folder.ts";
import { type PassSummary, serverListing } from "./pass.ts";
import { linkScopeOf, type PlanItem } from "./plan.ts";
import { leaveOutOf, planChanges, WHOLE_FOLDER } from "./planning.ts";
import { PassCounts } from "./send_plan.ts";

export interface PlannedChange {
  action: "add" | "change" | "delete";
  path: TreePath;
  kind: Kind;
  size: number;
}

export async function dryRun(
  folder: Folder,
  show: (next: PlannedChange) => void,
): Promise<PassSummary> {
  const { api, claim: { path }, state } = folder;
  const startedAt = performance.now();
  const counts = new PassCounts();
  const reader = new FileReader(folder.source, folder.codec, folder.signal);
  await state.adopt(serverListing(api, path), state.store);
  folder.fileRules = await api.rules();

  // A plan also holds files that are merely in doubt. Only their content can tell.
  const isChange = async (item: PlanItem): Promise<boolean> => {
    if (item.metadata) return fingerprint(item.metadata, undefined) !== item.before;
    const metadataOnly = item.before === undefined;
    const linkScope = linkScopeOf(path, item);
    const file = await reader.read({ path: item.path, linkScope, metadataOnly });
    if ("reason" in file) leaveOutOf(folder)(item.path, file.reason);
    if (file.outcome !== "read") return file.outcome === "skipped";
    return fingerprint(file.metadata, file.etag) !== item.before;
  };

  using plan = await planChanges(folder, { paths: WHOLE_FOLDER }, counts);
  for (const item of plan) {
    await yieldOrAbort(folder.signal);
    if (!await isChange(item)) continue;
    const { size = 0, metadata: { kind } = { kind: "file" as const } } = item;
    const action = kind === "deleted" ? "delete" : item.before ? "change" : "add";
    counts.count(kind);
    counts.bytes += size;
    show({ action, path: joinPath(path, item.path), kind, size });
  }
  const milliseconds = Math.round(performance.now() - startedAt);
  const leftOut = state.leftOutCount;
  return { path, ...counts, leftOut, restorePoint: null, milliseconds, dryRun: true };
}
