/** Shows what a pass would do. It claims nothing, sends nothing and remembers nothing. */
import { chunkIdOf } from "../../core/chunks.ts";
import { EtagBuilder } from "../../core/etag.ts";
import { fingerprint, type Kind } from "../../core/metadata.ts";
import { joinPath, type TreePath } from "../../core/paths.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { FileReader } from "./file_reader.ts";
import type { Folder } from "./folder.ts";
import { fileMetadata } from "./hard_links.ts";
import { leaveOutOf, scanFolder, WHOLE_FOLDER } from "./pass.ts";
import { Plan, type Step } from "./plan.ts";
import { serverListing } from "./reconcile.ts";
import { Unreadable } from "./source.ts";
import { type Summary, Tally } from "./summary.ts";

export interface Intention {
  action: "add" | "change" | "delete";
  path: TreePath;
  kind: Kind;
  size: number;
}

export async function dryRun(folder: Folder, show: (next: Intention) => void): Promise<Summary> {
  const { api, claim: { path }, state } = folder;
  const startedAt = performance.now();
  const options = { paths: WHOLE_FOLDER };
  const tally = new Tally();
  const reader = new FileReader();
  await state.adopt(serverListing(api, path), state.store);
  folder.fileRules = await api.rules();
  using plan = new Plan();
  tally.scannedFiles = await scanFolder(folder, plan, options);
  for (const step of plan) {
    try {
      if (!await isChange(folder, step, reader)) continue;
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      leaveOutOf(folder, options)(step.path, error.message);
      continue;
    }
    const { size = 0, metadata: { kind } = { kind: "file" as const } } = step;
    const action = kind === "deleted" ? "delete" : step.before ? "change" : "add";
    tally.count(kind);
    tally.bytes += size;
    show({ action, path: joinPath(path, step.path), kind, size });
  }
  const milliseconds = Math.round(performance.now() - startedAt);
  const leftOut = state.leftOutCount;
  return { path, ...tally, leftOut, restorePoint: null, milliseconds, dryRun: true };
}

/** A plan also holds files that are merely in doubt. Only their content can tell. */
async function isChange(folder: Folder, step: Step, reader: FileReader): Promise<boolean> {
  await yieldIfDue();
  folder.signal.throwIfAborted();
  if (step.metadata) return fingerprint(step.metadata, undefined) !== step.before;
  using file = folder.source.open(step.path);
  if (!file || step.before === undefined) return file !== undefined;
  const stat = file.before;
  const etag = new EtagBuilder();
  for (const chunk of reader.chunks(file, stat.size)) {
    etag.add([chunkIdOf(chunk)]);
    await yieldIfDue();
    folder.signal.throwIfAborted();
  }
  return fingerprint(fileMetadata(stat, folder.claim.path, step.volume), etag.finish()) !==
    step.before;
}
