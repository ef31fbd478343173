/** `ls`, `versions` and `find`, which list entries in one format. */
import { hasCode, LarderError } from "../../../core/errors.ts";
import { parseTypedPath, ROOT, type TreePath } from "../../../core/paths.ts";
import type { EntriesPage, Entry, Found } from "../../../core/protocol.ts";
import { printable } from "../../../core/text.ts";
import { formatLocalTime, formatSize } from "../../../core/units.ts";
import { print, printStderr } from "../../../system/program.ts";
import type { Api, ListOptions } from "../../remote/api.ts";
import { type ClientContext, jsonLine } from "../context.ts";

export async function runLs(
  { api, json }: ClientContext,
  remote = "",
  options: Pick<ListOptions, "at" | "recursive" | "deleted">,
): Promise<void> {
  const format = json ? jsonLine : entryLine;
  let isFirstPage = true;
  for await (const { self, entries, notice } of pagesOf(api, parseTypedPath(remote), options)) {
    if (isFirstPage && notice) printStderr(notice);
    // As in a shell, a file lists itself and a directory what it holds.
    const listsItself = isFirstPage && self && self.kind !== "directory";
    const shown = listsItself ? [self, ...entries] : entries;
    if (shown.length > 0 && !print(shown.map((entry) => format(entry)).join("\n"))) return;
    isFirstPage = false;
  }
}

/** The root stands for the token's prefix, which is empty and not missing before its first file. */
async function* pagesOf(
  api: Api,
  path: TreePath,
  options: ListOptions,
): AsyncGenerator<EntriesPage> {
  if (path !== ROOT) return yield* api.entries(path, options);
  try {
    yield* api.entries((await api.whoami()).prefix, options);
  } catch (error) {
    if (!hasCode(error, "not-found")) throw error;
  }
}

export async function runVersions({ api, json }: ClientContext, remote: string): Promise<void> {
  for await (const version of api.versions(parseTypedPath(remote))) {
    print(json ? jsonLine(version) : versionLine(version));
  }
}

export async function runFind(
  { api, json }: ClientContext,
  text: string,
  options: { in?: string },
): Promise<void> {
  if (text === "" || text.includes("/")) {
    throw new LarderError(
      "usage",
      text === "" ? "The text to find is empty." : "The text to find has a slash, as no name has.",
      "Give a part of one name. To search one directory, add --in REMOTE.",
    );
  }
  const format = json ? jsonLine : foundLine;
  for await (const entries of api.find(text, parseTypedPath(options.in ?? ""))) {
    if (entries.length > 0 && !print(entries.map((entry) => format(entry)).join("\n"))) return;
  }
}

function foundLine(found: Found): string {
  const last = found.lastContent;
  return entryLine(found) +
    (last ? `  (was ${formatSize(last.size)}, version ${last.version})` : "");
}

/** Backup time, size or kind, tier, and path. The path is last, as it may hold spaces. */
function entryLine(entry: Entry): string {
  const line = `${formatLocalTime(entry.backedUpAt)}  ${contentColumns(entry)}  ${label(entry)}`;
  return entry.damaged ? `${line}  (damaged${entry.missing ? ": missing" : ""})` : line;
}

/** The backup time is exact, so that `--at` can tell two versions of the same second apart. */
function versionLine(entry: Entry): string {
  const backedUp = formatLocalTime(entry.backedUpAt) + entry.backedUpAt.slice(-5, -1);
  return [
    backedUp,
    contentColumns(entry),
    `version ${entry.version}`,
    ...entry.kind === "deleted" ? [] : [`modified ${formatLocalTime(entry.mtime)}`],
    ...entry.target === undefined ? [] : [`-> ${printable(entry.target)}`],
    ...entry.unstable ? ["changed while it was read"] : [],
    ...entry.damaged ? [entry.missing ? "damaged: missing" : "damaged"] : [],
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
