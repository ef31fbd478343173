/** What it takes to make a folder, or a part of it, as it was at one moment. It changes nothing. */
import type { Kind } from "../../core/metadata.ts";
import {
  directoriesAbove,
  isWithin,
  joinPath,
  relativeTo,
  type TreePath,
} from "../../core/paths.ts";
import type { EntriesPage, Entry, FolderGaps } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { DiskMap, Spool } from "../../system/spool.ts";
import { databaseOf } from "../backup/databases.ts";
import { compareWith, type Listing, type LocalDifference } from "../backup/diff.ts";
import { CACHE_TAG, type Excluder, excluderOf, IGNORE_FILE } from "../backup/exclusions.ts";
import type { FolderContext } from "../backup/folder.ts";
import type { LocalPlace } from "../backup/local_folders.ts";
import { missingDisk, Mounts } from "../backup/mounts.ts";
import { FolderState, stateFile } from "../backup/state.ts";
import { Source } from "../fs/source.ts";
import { databaseBeside, hasDatabaseSize, sideFilesOf } from "../fs/sqlite_files.ts";
import { pastExcluder } from "./past_exclusions.ts";
import { addUnfinished, logsOf } from "./restore.ts";
import { RestoreCounts } from "./report.ts";

/** "update" sets only attributes. "keep" is named with its reason, and "skip" is excluded. */
export type Action = "create" | "replace" | "update" | "remove" | "keep" | "skip";

export interface Step {
  action: Action;
  kind: Kind;
  size: number;
  reason?: string;
}

export interface PlanRequest {
  /** ISO 8601. */
  at?: string;
  /** One version was chosen. For a file, the gaps of its moment then say nothing. */
  isVersion?: boolean;
  removes: boolean;
}

const CONTENT: LocalDifference["difference"][] = ["kind", "content", "target"];
export const LOSING: Action[] = ["replace", "update", "remove"];

/** Paths are relative to the folder. */
export class RestorePlan implements Disposable {
  readonly listing: Listing = new DiskMap();
  readonly steps = new DiskMap<Step>();
  readonly source: Source;
  /** The moment. No later backup changes what it shows. */
  at = "";
  gaps: FolderGaps[] = [];
  /** Those that were not there then, and stay for want of `--delete`. */
  newerPaths = 0;
  /** The place's own path, and for a database its side files. */
  paths: string[];
  readonly #excludes: Excluder;
  /** What is there, and is excluded now. */
  readonly #excluded = new Spool<{ path: string; isDirectory: boolean }>();

  private constructor(readonly place: LocalPlace, readonly request: PlanRequest) {
    this.source = new Source(place.folder.root);
    this.paths = [place.path];
    this.#excludes = excluderOf(this.source, place.folder.exclude ?? []);
  }

  static async make(
    context: FolderContext,
    place: LocalPlace,
    request: PlanRequest,
  ): Promise<RestorePlan> {
    using cleanup = new DisposableStack();
    const plan = cleanup.use(new RestorePlan(place, request));
    await plan.#list(context);
    await plan.#compare(context);
    await plan.#spare(context);
    cleanup.move();
    return plan;
  }

  remoteOf(path: string): TreePath {
    return joinPath(this.place.folder.remote, path);
  }

  /** How many paths each action has. */
  count(): Record<Action, number> {
    const counts = { create: 0, replace: 0, update: 0, remove: 0, keep: 0, skip: 0 };
    for (const [, { action }] of this.steps.entries()) counts[action]++;
    return counts;
  }

  /** Whether a restore must leave the path alone, and all below it. */
  isSpared(path: string, isDirectory: boolean): boolean {
    return this.#excludes(path, isDirectory) ||
      [...directoriesAbove(path), path].some((each) => this.steps.get(each)?.action === "keep");
  }

  async #list({ api, reporter }: FolderContext): Promise<void> {
    const { folder, path, remote } = this.place;
    let first: EntriesPage | undefined;
    const add = (entry: Entry): void => {
      // The steps decide what is replaced, so a listing must not reach past what was asked for.
      if (isWithin(entry.path, remote)) {
        this.listing.set(relativeTo(folder.remote, entry.path), entry);
      }
    };
    const options = { at: this.request.at, recursive: true, chunks: true };
    for await (const page of api.entries(remote, options)) {
      if (!first) this.listing.set(path, (first = page).self!);
      page.entries.forEach(add);
    }
    const { at, notice, self, gaps = [] } = first!;
    if (notice) reporter.log(notice);
    [this.at, this.gaps] = [at, this.request.isVersion && self!.kind !== "directory" ? [] : gaps];
    const isOther = this.source.statIfReadable(path) && databaseOf(this.source, path) !== path;
    if (self!.kind !== "file" || isOther) return;
    const logs = await logsOf(api, first!, remote, path);
    for (const log of logs) this.listing.set(log.path, log.entry);
    const sides = sideFilesOf(path);
    if (logs.length === 0 && !sides.some((side) => this.source.statIfReadable(side))) return;
    this.paths.push(...sides);
    const counts = Object.assign(new RestoreCounts(), { gaps: this.gaps });
    await addUnfinished(api, first!, remote, counts);
    this.gaps = counts.gaps;
  }

  async #compare(context: FolderContext): Promise<void> {
    const { source, listing, paths, place: { folder: { root, remote, exclude = [] } } } = this;
    using state = FolderState.copyOf(stateFile(context.stateDirectory, root, remote));
    if (new Mounts(source).isMissing("", state.get("")?.mount)) throw missingDisk(root);
    const onDifference = (path: string, found: LocalDifference): void => this.#note(path, found);
    const excluded = (path: string, isDirectory: boolean): void =>
      this.#excluded.push({ path, isDirectory });
    const comparison = { ...context, source, remote, exclude, excluded, onDifference };
    const isGone = !source.stat("");
    await compareWith(comparison, { listing, state, paths, allowEmpty: isGone });
    if (isGone && listing.get("")) this.#set("", "create");
  }

  #note(path: string, { difference, detail }: LocalDifference): void {
    if (difference === "unreadable") return this.#set(path, "keep", detail);
    if (difference === "damaged" || this.steps.get(path)?.action === "keep") return;
    if (difference === "only-here") return this.#noteExtra(path);
    if (difference !== "only-in-backup") {
      return this.#set(path, CONTENT.includes(difference) ? "replace" : "update");
    }
    // A scan takes what it does not back up for absent.
    const here = this.source.statIfReadable(path);
    const isOut = [this.listing.get(path)!.kind, here?.kind ?? []].flat()
      .some((kind) => this.#excludes(path, kind === "directory"));
    if (isOut) this.#set(path, "skip");
    else if (here && !this.#isBehindLink(path)) {
      this.#set(path, "keep", "what is there is not backed up");
    } else this.#set(path, "create");
  }

  /** Then it belongs to whatever the link leads to. */
  #isBehindLink(path: string): boolean {
    return directoriesAbove(path).some((each) => this.source.stat(each)?.kind === "symlink");
  }

  #noteExtra(path: string): void {
    // SQLite would apply a later log to the restored database.
    if (this.request.removes || this.isLogOfListed(path)) this.#set(path, "remove");
    else this.newerPaths++;
  }

  isLogOfListed(path: string): boolean {
    const database = databaseBeside(path);
    const entry = database === undefined ? undefined : this.listing.get(database);
    if (entry?.kind !== "file") return false;
    // Of one that is gone, only the size tells until it has arrived.
    return this.source.statIfReadable(database!)
      ? databaseOf(this.source, path) === database
      : hasDatabaseSize(entry);
  }

  /** What the moment's backup could not or would not hold says nothing of how the folder was. */
  async #spare(context: FolderContext): Promise<void> {
    const { remote } = this.place.folder;
    const gaps = this.gaps.flatMap(({ paths }) => paths.map(({ path }) => path));
    const isUnfinished = this.gaps.some(({ unfinished }) => unfinished);
    const wasExcluded = pastExcluder(context, this);
    // The backup does not say which flags held at that moment.
    const mayHaveBeenExcluded = excluderOf(this.source, this.place.folder.formerExclude ?? []);
    for (const [path, { action, kind }] of this.steps.entries()) {
      if (!LOSING.includes(action)) continue;
      const here = this.source.statIfReadable(path);
      if (gaps.some((gap) => isWithin(joinPath(remote, path), gap))) {
        this.#set(path, "keep", "the backup of that moment has a gap there");
      } else if (action === "remove" && !this.isLogOfListed(path)) {
        const isDirectory = kind === "directory";
        const isOut = mayHaveBeenExcluded(path, isDirectory) ||
          await wasExcluded(path, isDirectory);
        if (isOut) this.#set(path, "skip");
        else if (isUnfinished) this.#set(path, "keep", "the backup of that moment was unfinished");
      } else if (action === "replace" && here?.kind === "directory" && !this.request.removes) {
        const reason = "a directory is in its place, which --delete would remove";
        if (!await this.source.isEmpty(path)) this.#set(path, "keep", reason);
      }
    }
    for (const { path, isDirectory } of this.#excluded) {
      const rules = directoriesAbove(path)
        .flatMap((each) => [joinPath(each, IGNORE_FILE), joinPath(each, CACHE_TAG)])
        .filter((file) => file !== this.place.path)
        .filter((file) => ["replace", "remove"].includes(this.steps.get(file)?.action ?? ""));
      if (rules.length === 0 || await wasExcluded(path, isDirectory)) continue;
      // The next pass would send it, and the next rollback would remove it.
      for (const file of rules) {
        this.#set(file, "skip", `without it, ${quoted(path)} would be backed up`);
      }
    }
  }

  #set(path: string, action: Action, reason?: string): void {
    const { kind = "file", size = 0 } = this.listing.get(path) ??
      this.source.statIfReadable(path) ?? {};
    const step = { action, kind: kind as Kind, size: kind === "file" ? size : 0, reason };
    this.steps.set(path, step);
  }

  [Symbol.dispose](): void {
    this.listing[Symbol.dispose]();
    this.steps[Symbol.dispose]();
    this.#excluded[Symbol.dispose]();
  }
}
