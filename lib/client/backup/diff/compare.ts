/** Compares a folder with its backup by content. It sees the folder through sync's own scan. */
import type { ChunkCodec } from "../../content/codec.ts";
import type { Reporter } from "../../content/progress.ts";
import { FileReader } from "../../content/read_file.ts";
import { yieldOrAbort } from "../../fs/abort.ts";
import { Plan } from "../plan.ts";
import { Scanner, type ScanOptions, skippedLine } from "../scanner.ts";
import { type Difference, differencesOf, type LocalEntry } from "./differences.ts";
import type { BackupListing } from "./listing.ts";

export interface Comparison extends Pick<ScanOptions, "source" | "remote" | "exclude" | "signal"> {
  backup: BackupListing;
  codec: ChunkCodec;
  reporter: Reporter;
  /** A real path. */
  stateDirectory: string;
  /** The path is relative to the folder. */
  onDifference(path: string, difference: Difference): void;
}

/** Reports each difference, and gives how much the folder holds. */
export async function compare(comparison: Comparison): Promise<{ files: number; bytes: number }> {
  const { source, backup, codec, reporter, signal, onDifference } = comparison;
  const unreadable = (path: string, detail: string): void =>
    onDifference(path, { difference: "unreadable", detail });
  using plan = new Plan();
  await new Scanner({
    ...comparison,
    state: backup.state,
    plan,
    allowEmpty: true,
    own: { state: comparison.stateDirectory, store: backup.state.store },
    leaveOut: unreadable,
    skip: (path, what) => reporter.log(skippedLine(path, what)),
  }).run("whole");

  using progress = reporter.startProgress("Comparing");
  progress.expect(plan.files, plan.bytes);
  const reader = new FileReader(source, codec, signal);
  for (const { path, metadata, size = 0 } of plan) {
    await yieldOrAbort(signal);
    const entry = backup.entry(path);
    const report = (here: LocalEntry | undefined): void =>
      differencesOf(here, entry).forEach((difference) => onDifference(path, difference));
    if (metadata) {
      report(metadata.kind === "deleted" ? undefined : metadata);
      continue;
    }
    const job = { path, metadataOnly: entry?.kind !== "file" || entry.size !== size };
    const file = await reader.read(job, ({ bytes }) => progress.advance(0, bytes.length));
    if (file.outcome !== "read") progress.expect(0, -size);
    if (file.outcome === "read") report({ ...file.metadata, etag: file.etag });
    else if ("reason" in file) unreadable(path, file.reason);
    else report(file.outcome === "skipped" ? file.metadata : undefined);
    progress.advance(1, 0);
  }
  return { files: plan.files, bytes: plan.bytes };
}
