/** Shows what a pass would do. It claims nothing, sends nothing and remembers nothing. */
import { chunkIdOf } from "../../core/chunks.ts";
import { EtagBuilder } from "../../core/etag.ts";
import { fingerprint, type Kind } from "../../core/metadata.ts";
import { joinPath, type TreePath } from "../../core/paths.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { FileReader } from "../content/read_file.ts";
import { Unreadable } from "../fs/source.ts";
import type { Folder } from "./folder.ts";
import { fileMetadata } from "./hard_links.ts";
import { leaveOutOf, scanFolder, serverListing, WHOLE_FOLDER } from "./pass.ts";
import { Plan, type PlanItem } from "./plan.ts";
import { PassCounts, type PassSummary } from "./summary.ts";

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
  const options = { paths: WHOLE_FOLDER };
  const counts = new PassCounts();
  const reader = new FileReader();
  await state.adopt(serverListing(api, path), state.store);
  folder.fileRules = await api.rules();
  using plan = new Plan();
  counts.scannedFiles = await scanFolder(folder, plan, options);
  for (const item of plan) {
    try {
      if (!await isChange(folder, item, reader)) continue;
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      leaveOutOf(folder, options)(item.path, error.message);
      continue;
    }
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

/** A plan also holds files that are merely in doubt. Only their content can tell. */
async function isChange(folder: Folder, item: PlanItem, reader: FileReader): Promise<boolean> {
  await yieldIfDue();
  folder.signal.throwIfAborted();
  if (item.metadata) return fingerprint(item.metadata, undefined) !== item.before;
  using file = folder.source.open(item.path);
  if (!file || item.before === undefined) return file !== undefined;
  const stat = file.before;
  const etag = new EtagBuilder();
  for (const chunk of reader.chunks(file, stat.size)) {
    etag.add([chunkIdOf(chunk)]);
    await yieldIfDue();
    folder.signal.throwIfAborted();
  }
  return fingerprint(fileMetadata(stat, folder.claim.path, item.volume), etag.finish()) !==
    item.before;
}
