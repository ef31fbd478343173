import { causeOf, hasCode, LarderError } from "../../core/errors.ts";
import type { Entry, FolderGaps } from "../../core/protocol.ts";
import { counted, quoted } from "../../core/text.ts";
import { formatLocalTime } from "../../core/times.ts";
import type { Progress } from "../content/progress.ts";
import { NOTES } from "../fs/put_back.ts";

type Named = Pick<Entry, "path" | "kind" | "size">;

/** Files and symlinks count as files. */
export class RestoreCounts {
  files = 0;
  bytes = 0;
  /** Right before this run. */
  unchanged = 0;
  /** Different in the target, and left so for want of `--overwrite`. */
  kept = 0;
  /** Not there at that moment, and removed for `--delete`. Counts directories too. */
  removed = 0;
  damaged = 0;
  /** Restored in their last whole version, because the server lacks the bytes of the current one. */
  outdated = 0;
  /** Not restored for any other reason. */
  failed = 0;
  /** In place, but without some attribute. */
  inexact = 0;
  /** Given another name, because the target cannot hold their own. Counts directories too. */
  renamed = 0;
  /** Where the state that was restored is not one that the folder had. */
  gaps: FolderGaps[] = [];
}

/** Counts what becomes of each entry, and names each that is not restored as it was. */
export class RestoreReport {
  readonly counts = new RestoreCounts();
  readonly #standIns = new Set<number>();
  /** By their text. One cause often holds for every file. */
  readonly #warnings = new Map<string, { first: string; count: number }>();

  constructor(readonly progress: Progress, private readonly onRestored?: (entry: Entry) => void) {}

  listed(entries: Entry[]): void {
    const files = entries.filter(({ kind }) => kind !== "directory");
    this.progress.expect(files.length, files.reduce((sum, entry) => sum + sizeOf(entry), 0));
  }

  /** Bytes that need not be fetched after all, which must not count towards the rate. */
  notFetched(bytes: number): void {
    this.progress.expect(0, -bytes);
  }

  restored(entry: Entry, warnings: string[]): void {
    this.onRestored?.(entry);
    this.counts.files++;
    this.counts.bytes += sizeOf(entry);
    if (entry.unstable) {
      this.progress.log(`${quoted(entry.path)} was changing while it was backed up.`);
    }
    if (this.#standIns.delete(entry.version)) {
      this.counts.outdated++;
      this.progress.log(standInNotice(entry));
    }
    this.warn(entry, warnings);
    this.progress.advance(1, 0);
  }

  /** Gives the version to restore in place of one that is missing. */
  standInFor({ lastWhole, path, size }: Entry): Entry {
    this.#standIns.add(lastWhole!.version);
    this.progress.expect(0, lastWhole!.size - size);
    return { ...lastWhole!, path };
  }

  unchanged(entry: Entry): void {
    this.counts.unchanged++;
    this.#skip(entry, 0);
  }

  renamed(entry: Entry, path: string, reason: string): void {
    this.counts.renamed++;
    this.progress.log(`Renamed: ${quoted(entry.path)} to ${quoted(path)}: ${reason}.`);
  }

  /** Throws the error again if it concerns the whole restore rather than this entry. */
  failed(entry: Named, error: unknown, bytesDone = 0): void {
    if (error instanceof LarderError && !hasCode(error, "local-file", "damaged", "not-found")) {
      throw error;
    }
    const why = hasCode(error, "damaged") ? "damaged" : "failed";
    this.notRestored(entry, why, causeOf(error), bytesDone);
  }

  notRestored(
    entry: Named,
    why: "kept" | "damaged" | "failed",
    reason: string,
    bytesDone = 0,
  ): void {
    this.counts[why]++;
    this.progress.log(`Not restored: ${quoted(entry.path)}: ${reason.replace(/\.$/, "")}.`);
    this.#skip(entry, bytesDone);
  }

  warn({ path }: Entry, warnings: string[]): void {
    if (warnings.some((warning) => !NOTES.has(warning))) this.counts.inexact++;
    for (const warning of warnings) {
      const known = this.#warnings.get(warning) ?? { first: path, count: 0 };
      this.#warnings.set(warning, { ...known, count: known.count + 1 });
    }
  }

  /** Says each warning once. */
  sumUp(): void {
    for (const [warning, { first, count }] of this.#warnings) {
      const others = count > 1 ? ` and ${counted(count - 1, "other path")}` : "";
      this.progress.log(`Restored ${quoted(first)}${others}, but ${warning}.`);
    }
  }

  #skip(entry: Named, bytesDone: number): void {
    if (entry.kind === "directory") return;
    this.notFetched(sizeOf(entry) - bytesDone);
    this.progress.advance(1, 0);
  }
}

function sizeOf(entry: Named): number {
  return entry.kind === "file" ? entry.size : 0;
}

export function standInNotice({ path, backedUpAt }: Entry): string {
  return `The current version of ${quoted(path)} is missing on the server. ` +
    `This is the last whole one, of ${formatLocalTime(backedUpAt, { exact: true })}.`;
}

/** Whether all that was asked for is in place, as it was. */
export function isComplete(counts: RestoreCounts): boolean {
  const { kept, damaged, outdated, failed, inexact, renamed, gaps } = counts;
  return kept + damaged + outdated + failed + inexact + renamed + gaps.length === 0;
}
