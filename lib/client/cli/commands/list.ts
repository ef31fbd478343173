/** `ls`, `versions` and `find`, which list entries in one format. */
import { hasCode, LarderError } from "../../../core/errors.ts";
import { SECOND } from "../../../core/limits.ts";
import { ROOT, type TreePath } from "../../../core/paths.ts";
import type { EntriesPage, Entry, Found } from "../../../core/protocol.ts";
import { isPattern } from "../../../core/spelling.ts";
import { printable, quoted } from "../../../core/text.ts";
import { formatLocalTime, isoTime } from "../../../core/times.ts";
import { formatSize } from "../../../core/units.ts";
import { print, printStderr } from "../../../system/program.ts";
import { pauseOrAbort } from "../../fs/abort.ts";
import type { Api, ListOptions } from "../../remote/api.ts";
import { type ClientContext, jsonLine } from "../context.ts";
import { resolveTime } from "../typed_moments.ts";
import { locate, withUndeleteHint } from "../typed_paths.ts";

export async function runLs(
  context: ClientContext,
  typed = "",
  flags: Pick<ListOptions, "at" | "recursive" | "deleted">,
): Promise<void> {
  const { api, json, signal } = context;
  const options = { ...flags, at: await resolveTime(context, flags.at) };
  const located = await locate(context, typed);
  const now = json ? Infinity : await api.now();
  let pages = pagesOf(api, located.remote, options);
  let page = await withUndeleteHint(context, located, () => pages.next());
  // A whole second selects the last version within it, which is not known until that second is over.
  const secondEnds = now - now % SECOND + SECOND - 1;
  const isOpen = ({ backedUpAt }: Entry): boolean => Date.parse(backedUpAt) > secondEnds - SECOND;
  if (!page.done && shownOf(page.value, true).some(isOpen)) {
    await pauseOrAbort(secondEnds + 1 - now, signal);
    page = await (pages = pagesOf(api, located.remote, {
      ...options,
      at: options.at ?? isoTime(secondEnds),
    })).next();
  }
  if (page.value?.notice) printStderr(page.value.notice);
  const format = json ? jsonLine : entryLine;
  for (let isFirst = true; !page.done; page = await pages.next(), isFirst = false) {
    const shown = shownOf(page.value, isFirst);
    if (shown.length > 0 && !print(shown.map((entry) => format(entry)).join("\n"))) return;
  }
}

/** As in a shell, a file lists itself and a directory what it holds. */
function shownOf({ self, entries }: EntriesPage, isFirstPage: boolean): Entry[] {
  return isFirstPage && self && self.kind !== "directory" ? [self, ...entries] : entries;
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
    if (options.at !== undefined) printStderr(error.message);
  }
}

export async function runVersions(context: ClientContext, typed: string): Promise<void> {
  for await (const version of context.api.versions((await locate(context, typed)).remote)) {
    if (!print(context.json ? jsonLine(version) : versionLine(version))) return;
  }
}

export async function runFind(
  context: ClientContext,
  text: string,
  options: { in?: string; pattern?: boolean },
): Promise<void> {
  if (text === "" || text.includes("/")) {
    throw new LarderError(
      "usage",
      text === "" ? "The text to find is empty." : "The text to find has a slash, as no name has.",
      "Give a part of one name. To search one directory, add --in PATH.",
    );
  }
  const { remote } = await locate(context, options.in ?? "");
  const format = context.json ? jsonLine : foundLine;
  const show = async (asPattern?: boolean): Promise<boolean> => {
    let hasFound = false;
    for await (const entries of context.api.find(text, remote, asPattern)) {
      hasFound ||= entries.length > 0;
      if (entries.length > 0 && !print(entries.map((entry) => format(entry)).join("\n"))) break;
    }
    return hasFound;
  };
  if (await show(options.pattern)) return;
  if (options.pattern || !isPattern(text)) {
    if (Deno.stdout.isTerminal()) printStderr(`Nothing in the backup matches ${quoted(text)}.`);
    return;
  }
  // A script may rely on getting only what holds the very text.
  if (context.json || !Deno.stdout.isTerminal()) {
    return printStderr(
      `No name holds ${quoted(text)}. To take * and ? as wildcards, add --pattern.`,
    );
  }
  printStderr(`No name holds ${quoted(text)}, so it is tried as a pattern.`);
  await show(true);
}

function foundLine(found: Found): string {
  const last = found.lastContent;
  return entryLine(found) +
    (last ? `  (was ${formatSize(last.size)}, version ${last.version})` : "");
}

/** Backup time, size or kind, tier, and path. The path is last, as it may hold spaces. */
function entryLine(entry: Entry): string {
  const time = formatLocalTime(entry.backedUpAt, { exact: entry.sharesSecond });
  const line = `${time}  ${contentColumns(entry)}  ${label(entry)}`;
  return entry.damaged ? `${line}  (damaged${entry.missing ? ": missing" : ""})` : line;
}

/** The backup time is exact, so that `--at` can tell two versions of the same second apart. */
function versionLine(entry: Entry): string {
  const backedUp = formatLocalTime(entry.backedUpAt, { exact: true });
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
