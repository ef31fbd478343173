/** How entries look in the output of commands. */
import type { Entry } from "../core/protocol.ts";
import { printable } from "../core/text.ts";
import { formatLocalTime, formatSize } from "../core/units.ts";

/** JSON leaves these as they are, but a terminal or a reader of lines would act on them. */
const UNSAFE_IN_JSON = /[\x7f-\x9f\u2028\u2029\u202A-\u202E\u2066-\u2069]/g;

export function jsonLine(value: object): string {
  return JSON.stringify(value).replace(
    UNSAFE_IN_JSON,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** Backup time, size or kind, tier, and path. The path is last, as it may hold spaces. */
export function entryLine(entry: Entry): string {
  const line = `${formatLocalTime(entry.backedUpAt)}  ${contentColumns(entry)}  ${label(entry)}`;
  return entry.damaged ? `${line}  (damaged)` : line;
}

/** The backup time is exact, so that `--at` can tell two versions of the same second apart. */
export function versionLine(entry: Entry): string {
  const backedUp = formatLocalTime(entry.backedUpAt) + entry.backedUpAt.slice(-5, -1);
  return [
    backedUp,
    contentColumns(entry),
    `version ${entry.version}`,
    ...entry.kind === "deleted" ? [] : [`modified ${formatLocalTime(entry.mtime)}`],
    ...entry.target === undefined ? [] : [`-> ${printable(entry.target)}`],
    ...entry.unstable ? ["changed while it was read"] : [],
    ...entry.damaged ? ["damaged"] : [],
  ].join("  ");
}

function contentColumns({ kind, size, tier }: Entry): string {
  const [what, where] = kind === "file" ? [formatSize(size), tier] : [kind, ""];
  return `${what.padStart(10)}  ${where.padEnd(4)}`;
}

function label({ kind, path, target }: Entry): string {
  const suffix = kind === "directory" ? "/" : target === undefined ? "" : ` -> ${target}`;
  return printable(path + suffix);
}
