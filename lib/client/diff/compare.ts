/** Compares a folder with its backup by content. It sees the folder through sync's own scan. */
import { chunkIdOf } from "../../core/chunks.ts";
import { EtagBuilder } from "../../core/etag.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { note } from "../../system/program.ts";
import { type Amount, Progress } from "../progress.ts";
import { FileReader } from "../sync/file_reader.ts";
import { unreadableFolder } from "../sync/folder.ts";
import { Plan, type Step } from "../sync/plan.ts";
import { Scanner } from "../sync/scanner.ts";
import { metadataOf, type Source, Unreadable } from "../sync/source.ts";
import { stampOf } from "../sync/stamps.ts";
import type { Backup } from "./backup.ts";
import { type Difference, differencesOf, type Local } from "./differences.ts";

export interface Comparison {
  source: Source;
  backup: Backup;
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

  const readFile = async (step: Step, entry: Entry | undefined): Promise<Local | undefined> => {
    using file = source.open(step.path);
    if (!file) return undefined;
    const metadata = metadataOf("file", file.before);
    if (entry?.kind !== "file" || entry.size !== file.before.size) {
      progress.expect(0, -step.size!);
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

  for (const step of plan) {
    const entry = backup.entry(step.path);
    try {
      const here = step.metadata ?? await readFile(step, entry);
      const found = differencesOf(here?.kind === "deleted" ? undefined : here, entry);
      for (const difference of found) report(step.path, difference);
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      report(step.path, { difference: "unreadable", detail: error.message });
    }
    await advance(step.metadata ? 0 : 1, 0);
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
    skip: (path, what) => note(`Skipped ${quoted(path)}: it is ${what}.`),
  });
  try {
    await scanner.run("whole");
  } catch (error) {
    throw error instanceof Unreadable ? unreadableFolder(source.root, error.message) : error;
  }
}
