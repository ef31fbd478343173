/**
 * A restore turns a listing into a tree on disk, in three phases. The first makes directories and
 * files, the second hard links, and the third symlinks, when nothing is left to write through one.
 * Directories get their metadata last, the deepest first.
 *
 * `TargetPaths` gives each entry a name that the file system can hold. `Restorer` compares it
 * with what is there, and makes a `WriteJob` of each file whose content is needed. `writeFiles`
 * fetches those into temporary files and renames them once they are checked. Every change goes
 * through `Target`, which keeps it inside the directory. An entry that fails is named and counted,
 * and the rest go on.
 *
 * `in_place.ts` and `undelete.ts` choose which entries a synced folder itself is to get, and hand
 * those to the same `Restorer`.
 */
import { basename, dirname, sep } from "node:path";
import { hasCode } from "../../core/errors.ts";
import { isWithin, nameOf, parentOf, relativeTo, type TreePath } from "../../core/paths.ts";
import type { EntriesPage, Entry } from "../../core/protocol.ts";
import { awaitedLater } from "../../core/scheduling.ts";
import { Spool } from "../../system/spool.ts";
import type { ContentSource } from "../content/download.ts";
import type { Progress } from "../content/progress.ts";
import { type FileSystem, LOCAL_FILE_SYSTEM } from "../fs/file_system.ts";
import type { PutBackOptions } from "../fs/put_back.ts";
import { databaseBeside, hasDatabaseSize, LOG_SUFFIXES } from "../fs/sqlite_files.ts";
import { escaped } from "../fs/raw_paths.ts";
import type { Api } from "../remote/api.ts";
import { type RestoreCounts, RestoreReport } from "./report.ts";
import { type RestoreItem, Restorer } from "./restorer.ts";
import { Target } from "./target.ts";

const NOT_IN_FOLDER = "the server listed it, but it is not in the folder asked for";
const PRUNED_MEANWHILE = "That moment was pruned or purged during the restore. What is called " +
  "damaged above may have been removed on purpose. `larder points` lists what is still kept.";

export interface RestoreRequest extends PutBackOptions {
  remote: TreePath;
  /** Absolute. A separator at the end says that it is a directory. */
  target: string;
  /** ISO 8601. */
  at?: string;
}

/** Restores a folder's contents into the target, or one file as `cp` would. */
export async function restore(
  source: ContentSource & { api: Pick<Api, "entries"> },
  request: RestoreRequest,
  progress: Progress,
  fs: FileSystem = LOCAL_FILE_SYSTEM,
): Promise<RestoreCounts> {
  const { remote, at, overwrite = false, ownersByName, privilegedAttributes } = request;
  const options = { overwrite, ownersByName, privilegedAttributes };
  const report = new RestoreReport(progress);
  using _summary = { [Symbol.dispose]: () => report.sumUp() };
  const pages = source.api.entries(remote, { at, recursive: true, chunks: true });
  // Nothing is made on disk until the server has shown that there is something to restore.
  const first = (await pages.next()).value;
  if (first.notice) progress.log(first.notice);
  report.counts.gaps = first.gaps ?? [];
  const self: Entry | undefined = remote === "" ? undefined : first.self;
  if (self && self.kind !== "directory") {
    const [directory, path] = placeOfFile(request);
    using restorer = new Restorer(
      source,
      new Target(fs, directory, options),
      report,
      overwrite,
      at === undefined,
    );
    report.listed([self]);
    await restorer.restore([[
      { path, entry: self },
      ...await logsOf(source.api, first, remote, path),
    ]]);
    if (restorer.hasRestoredDatabase) await addUnfinished(source.api, first, remote, report.counts);
  } else {
    const target = new Target(fs, request.target, options, self);
    using restorer = new Restorer(source, target, report, overwrite, at === undefined);
    const entries = listAhead(first, pages, (listed) => report.listed(listed));
    await restorer.restore(itemsBelow(remote, entries, report), self);
  }
  // The server answers alike for a chunk that is damaged and one that has been pruned.
  if (report.counts.damaged > 0 && await hasBeenPruned(source.api, remote, first)) {
    progress.log(PRUNED_MEANWHILE);
  }
  return report.counts;
}

/** A database that is restored alone needs its logs of the same moment. */
export async function logsOf(
  api: Pick<Api, "entries">,
  { at, self }: EntriesPage,
  remote: TreePath,
  path: string,
): Promise<RestoreItem[]> {
  const logs: RestoreItem[] = [];
  for (const suffix of hasDatabaseSize(self!) ? LOG_SUFFIXES : []) {
    try {
      const page = await api.entries(remote + suffix as TreePath, { at, chunks: true }).next();
      const entry: Entry = page.value.self;
      if (entry.kind === "file") logs.push({ path: path + suffix, entry, log: "if needed" });
    } catch (error) {
      if (!hasCode(error, "not-found", "bad-path", "forbidden")) throw error;
    }
  }
  return logs;
}

/** One file is whole as soon as it is stored, but a database and its log may be of two moments. */
export async function addUnfinished(
  api: Pick<Api, "entries">,
  { at }: EntriesPage,
  remote: TreePath,
  counts: RestoreCounts,
): Promise<void> {
  const directory = parentOf(remote);
  const { gaps = [] }: EntriesPage = (await api.entries(directory, { at }).next()).value;
  const found = gaps.find(({ folder, unfinished }) => unfinished && isWithin(directory, folder));
  if (found) counts.gaps = [{ ...found, paths: counts.gaps.flatMap(({ paths }) => paths) }];
}

async function hasBeenPruned(
  api: Pick<Api, "entries">,
  remote: TreePath,
  { at, view }: EntriesPage,
): Promise<boolean> {
  try {
    return (await api.entries(remote, { at }).next()).value.view !== view;
  } catch (error) {
    return hasCode(error, "not-found");
  }
}

/** The name comes from what the user asked for, never from what the server answers. */
export function placeOfFile({ remote, target }: RestoreRequest): [directory: string, name: string] {
  return target.endsWith(sep) || LOCAL_FILE_SYSTEM.leadsToDirectory(target)
    ? [target, nameOf(remote)]
    : [dirname(target), escaped(basename(target))];
}

/** The target checks the names themselves, at each use. */
async function* itemsBelow(
  remote: TreePath,
  pages: AsyncIterable<Entry[]>,
  report: RestoreReport,
): AsyncGenerator<RestoreItem[]> {
  for await (const entries of pages) {
    yield entries.flatMap((entry) => {
      const path = isWithin(entry.path, remote) ? relativeTo(remote, entry.path) : "";
      const isLog = entry.kind === "file" && databaseBeside(path) !== undefined;
      if (path !== "") return { path, entry, log: isLog ? "listed" as const : undefined };
      report.notRestored(entry, "failed", NOT_IN_FOLDER);
      return [];
    });
  }
}

/**
 * Gives a listing's entries page by page, while the rest is fetched ahead to disk. So the work
 * starts at once, and `onListed` learns its whole size long before it is done.
 */
async function* listAhead(
  first: EntriesPage,
  rest: AsyncIterable<EntriesPage>,
  onListed: (entries: Entry[]) => void,
): AsyncGenerator<Entry[]> {
  using spool = new Spool<Entry>();
  let arrival = Promise.withResolvers<void>();
  let isOver = false;
  const add = ({ entries }: EntriesPage): void => {
    onListed(entries);
    for (const entry of entries) spool.push(entry);
    arrival.resolve();
    arrival = Promise.withResolvers();
  };
  add(first);
  const fetching = awaitedLater((async () => {
    try {
      for await (const page of rest) {
        if (isOver) return;
        add(page);
      }
    } finally {
      isOver = true;
      arrival.resolve();
    }
  })());
  try {
    for (let given = 0; given < spool.length || !isOver;) {
      const entries = spool.pageFrom(given);
      given += entries.length;
      if (entries.length > 0) yield entries;
      else await arrival.promise;
    }
    await fetching;
  } finally {
    isOver = true;
  }
}
