/** What `prune` and `purge` share: following the server's work, and naming what it removes. */
import { type ErrorCode, hasCode, LarderError } from "../../../core/errors.ts";
import type { Pruned } from "../../../core/protocol.ts";
import { counted, printable } from "../../../core/text.ts";
import { formatLocalTime, formatSize } from "../../../core/units.ts";
import type { Api } from "../../remote/api.ts";

/** A screenful. `--json` has more. */
export const MAX_SHOWN = 20;

/** Runs prepared work to its end. `again` says what to do if that end is not known. */
export async function removeToEnd(api: Api, id: string, again: string): Promise<Pruned> {
  // The server holds each answer back for a while, so this loop needs no pause.
  while (true) {
    const { pruned, error } = await api.removal(id).catch((error) => {
      if (!hasCode(error, "not-found")) throw error;
      throw new LarderError(
        "unavailable",
        "The server restarted, so it is not known how far the work got.",
        again,
      );
    });
    if (error) throw new LarderError(error.code as ErrorCode, error.message, error.hint);
    if (pruned) return pruned;
  }
}

export function versionLines({ sample, versions }: Pruned): string[] {
  const lines = sample.slice(0, MAX_SHOWN).map(({ backedUpAt, kind, size, path }) => {
    const what = kind === "file" ? formatSize(size) : kind;
    return `${formatLocalTime(backedUpAt)}  ${what.padStart(10)}  ${printable(path)}`;
  });
  const others = versions - lines.length;
  return others > 0 ? [...lines, `And ${counted(others, "other version")}.`] : lines;
}

export function totalLine(pruned: Pruned): string {
  const { dryRun, restorePoints, versions, originalBytes, freedBytes } = pruned;
  const points = restorePoints > 0 ? `${counted(restorePoints, "restore point")} and ` : "";
  const what = `${points}${counted(versions, "version")} (${formatSize(originalBytes)})`;
  const space = `about ${formatSize(freedBytes)}`;
  return dryRun ? `Would remove ${what} and free ${space}.` : `Removed ${what} and freed ${space}.`;
}
