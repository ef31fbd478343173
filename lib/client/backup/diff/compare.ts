/** Compares a folder with its backup by content. It sees the folder through sync's own scan. */
import { chunkIdOf } from "../../../core/chunks.ts";
import { EtagBuilder } from "../../../core/etag.ts";
import type { TreePath } from "../../../core/paths.ts";
import type { Entry } from "../../../core/protocol.ts";
import { quoted } from "../../../core/text.ts";
import { yieldIfDue } from "../../../core/scheduling.ts";
import { printStderr } from "../../../system/program.ts";
import { type Amount, Progress } from "../../cli/progress.ts";
import { FileReader } from "../../content/read_file.ts";
import { unreadableFolder } from "../folder.ts";
import { Plan, type PlanItem } from "../plan.ts";
import { Scanner } from "../scanner.ts";
import { metadataOf, type Source, Unreadable } from "../../fs/source.ts";
import { stampOf } from "../../fs/stat.ts";
import type { BackupListing } from "./listing.ts";
import { type Difference, differencesOf, type Local } from "./differences.ts";

export interface Comparison {
  source: Source;
  backup: BackupListing;
  remote: TreePath;
  exclude: string[];
  /** A real path. */
  stateDirectory: string;
  signal: AbortSignal;
  /** The path is relative to the folder. */
  report(path: string, difference: Difference): void;
}

/** Reports each difference, and gives how much the folder holds. */
export async function compare(comparison: Comparison): Promise<Amount> {
  const { backup, report, signal, source } = comparison;
  using plan = new Plan();
  await scan(comparison, plan);
  using progress = new Progress("Comparing");
  progress.expect(plan.files, plan.bytes);
  const reader = new FileReader();
  const advance = async (files: number, bytes: number): Promise<void> => {
    progress.advance(files, bytes);
    await yieldIfDue();
    signal.throwIfAborted();
  };

  const readFile = async (item: PlanItem, entry: Entry | undefined): Promise<Local | undefined> => {
    using file = source.open(item.path);
    if (!file) return undefined;
    const metadata = metadataOf("file", file.before);
    if (entry?.kind !== "file" || entry.size !== file.before.size) {
      progress.expect(0, -item.size!);
      return metadata;
    }
    const etag = new EtagBuilder();
    for (const chunk of reader.chunks(file, entry.size)) {
      etag.add([chunkIdOf(chunk)]);
      await advance(0, chunk.length);
    }
    const unstable = stampOf(file.stat()) !== stampOf(file.before);
    return { ...metadata, etag: etag.finish(), unstable };
  };

  for (const item of plan) {
    const entry = backup.entry(item.path);
    try {
      const here = item.metadata ?? await readFile(item, entry);
      const found = differencesOf(here?.kind === "deleted" ? undefined : here, entry);
      for (const difference of found) report(item.path, difference);
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      report(item.path, { difference: "unreadable", detail: error.message });
    }
    await advance(item.metadata ? 0 : 1, 0);
  }
  return { files: plan.files, bytes: plan.bytes };
}

async function scan(comparison: Comparison, plan: Plan): Promise<void> {
  const { source, backup: { state }, remote, exclude, stateDirectory, signal, report } = comparison;
  const scanner = new Scanner({
    source,
    state,
    plan,
    remote,
    exclude,
    signal,
    allowEmpty: true,
    own: { state: stateDirectory, store: state.store },
    leaveOut: (path, detail) => report(path, { difference: "unreadable", detail }),
    skip: (path, what) => printStderr(`Skipped ${quoted(path)}: it is ${what}.`),
  });
  try {
    await scanner.run("whole");
  } catch (error) {
    throw error instanceof Unreadable ? unreadableFolder(source.root, error.message) : error;
  }
}
