/** What a pass did, and the line that says so. */
import type { Kind } from "../../core/metadata.ts";
import type { TreePath } from "../../core/paths.ts";
import { counted, quoted } from "../../core/text.ts";
import { formatDuration, formatSize } from "../../core/units.ts";

export class PassCounts {
  /** Files that were looked at. */
  scannedFiles = 0;
  /** Files with a new version. */
  files = 0;
  /** Directories and symlinks with a new version. */
  others = 0;
  deleted = 0;
  /** Content that was read. */
  bytes = 0;
  /** Content that the server lacked. */
  sentBytes = 0;

  count(kind: Kind): void {
    this[kind === "file" ? "files" : kind === "deleted" ? "deleted" : "others"]++;
  }
}

export interface PassSummary extends Omit<PassCounts, "count"> {
  path: TreePath;
  leftOut: number;
  /** Changed paths that a watching client will send once they have rested. */
  settling?: number;
  restorePoint: string | null;
  milliseconds: number;
  dryRun?: boolean;
}

export function hasChanges({ files, others, deleted, sentBytes }: PassSummary): boolean {
  return files + others + deleted + sentBytes > 0;
}

export function summaryLine(summary: PassSummary, json: boolean): string {
  const { path, files, others, deleted, bytes, sentBytes, leftOut, settling, dryRun } = summary;
  if (json) return JSON.stringify(summary);
  const changes = [
    files > 0 && counted(files, "new or changed file"),
    others > 0 && counted(others, "directory or symlink", "directories and symlinks"),
    deleted > 0 && counted(deleted, "deletion"),
  ].filter(Boolean).join(", ") || (settling ? "nothing yet" : "nothing changed");
  const traffic = dryRun
    ? `up to ${formatSize(bytes)} to send`
    : `read ${formatSize(bytes)}, sent ${formatSize(sentBytes)}`;
  const missing = leftOut > 0 ? `; ${counted(leftOut, "path")} left out` : "";
  const waiting = settling ? `; ${counted(settling, "path")} still settling` : "";
  const time = formatDuration(summary.milliseconds);
  const verb = dryRun ? "Would back up" : settling ? "Still backing up" : "Backed up";
  return `${verb} ${quoted(path)}: ${changes}; ${traffic}${missing}${waiting} (${time}).`;
}
