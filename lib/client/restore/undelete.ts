/** Brings back what a folder has lost, each file as it last was. It replaces nothing. */
import { directoriesAbove, isWithin, joinPath, relativeTo } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { DiskMap, Spool } from "../../system/spool.ts";
import { databaseOf } from "../backup/databases.ts";
import { type Excluder, excluderOf } from "../backup/exclusions.ts";
import type { FolderContext } from "../backup/folder.ts";
import type { LocalPlace } from "../backup/local_folders.ts";
import { missingDisk, Mounts } from "../backup/mounts.ts";
import { LOCAL_FILE_SYSTEM } from "../fs/file_system.ts";
import { Source } from "../fs/source.ts";
import { databaseBeside, hasDatabaseSize, INDEX_SUFFIX, LOG_SUFFIXES } from "../fs/sqlite_files.ts";
import { hasTempName } from "../fs/temp_file.ts";
import type { Api } from "../remote/api.ts";
import { type RestoreCounts, RestoreReport } from "./report.ts";
import { type RestoreItem, Restorer } from "./restorer.ts";
import { Target } from "./target.ts";

/** These delete their own files all the time, and an old lock or reference would break them. */
const VERSION_CONTROL = /^(.*\/)?\.(git|hg|svn)(?=\/)/s;

export interface Lost extends RestoreItem {
  /** Absent if no pass has seen it go. */
  deletedAt?: string;
}

export class Undeletion implements Disposable {
  /** A directory comes before what it holds. */
  readonly lost = new Spool<Lost>();
  /** Deleted files that are left alone, since they are excluded, belong to version control, or have no place. */
  passedOver = 0;
  /** Those that cannot come back, with the reason. */
  readonly blocked: { entry: Entry; reason: string }[] = [];
  readonly #source: Source;
  readonly #mounts: Mounts;
  readonly #excludes: Excluder;
  /** For each lost file that may be a database, when it was deleted. */
  readonly #databases = new DiskMap<{ deletedAt?: string }>();
  #root?: Entry;

  /** `since` is in ISO 8601. */
  constructor(
    private readonly context: FolderContext,
    private readonly place: LocalPlace,
    private readonly since = "",
  ) {
    const source = this.#source = new Source(place.folder.root);
    this.#mounts = new Mounts(source);
    const excludes = excluderOf(source, place.folder.exclude ?? []);
    // Whoever names an excluded path wants it.
    const isNamed = excludes(place.path, false) || excludes(place.path, true);
    this.#excludes = isNamed ? () => false : excludes;
  }

  async find(): Promise<void> {
    const { api } = this.context;
    const { folder, path, remote } = this.place;
    const above: Lost[] = [];
    for (const each of directoriesAbove(path)) {
      const entry = await lastVersion(api, joinPath(folder.remote, each), ["directory"]);
      if (entry && this.#isReachable(each, entry)) above.push({ path: each, entry });
    }
    const add = async (path: string, newest: Entry): Promise<void> => {
      const item = await this.#consider(path, newest);
      if (!item) return;
      for (const each of above.splice(0)) this.#push(each);
      this.#push(item);
    };
    const options = { recursive: true, deleted: true, previous: true, chunks: true };
    let self: Entry | undefined;
    for await (const page of api.entries(remote, options)) {
      if (!self) await add(path, self = page.self!);
      for (const entry of page.entries) {
        if (isWithin(entry.path, remote)) await add(relativeTo(folder.remote, entry.path), entry);
      }
    }
    for (const suffix of this.#databases.get(path) ? LOG_SUFFIXES : []) {
      const log = await api.newestVersion(remote + suffix as typeof remote);
      if (log) await add(path + suffix, log);
    }
  }

  #push(item: Lost): void {
    if (item.path === "") this.#root = item.entry;
    else if (!this.#source.statIfReadable(item.path)) this.lost.push(item);
  }

  async #consider(path: string, newest: Entry): Promise<Lost | undefined> {
    const deletedAt = newest.kind === "deleted" ? newest.backedUpAt : undefined;
    if (!deletedAt && !this.#isReachable(path, newest)) return;
    if (this.blocked.some(({ entry }) => isWithin(newest.path, entry.path))) return;
    if ((deletedAt && deletedAt < this.since) || hasTempName(path)) return;
    if (this.#source.statIfReadable(path)) return;
    const entry = !deletedAt
      ? newest
      : newest.previous !== undefined
      ? newest.previous
      : await lastVersion(this.context.api, newest.path, ["file", "symlink", "directory"]);
    if (!entry || this.#isStaleLog(path, deletedAt)) return;
    const isBlocked = directoriesAbove(path)
      .some((each) => (this.#source.statIfReadable(each)?.kind ?? "directory") !== "directory");
    const isUnwanted = this.#excludes(path, entry.kind === "directory") ||
      this.#isHousekeeping(path, deletedAt);
    if (isBlocked && path === this.place.path) {
      this.blocked.push({ entry, reason: "a file has taken the place of its directory" });
    } else if (isBlocked || isUnwanted) {
      if (entry.kind !== "directory") this.passedOver++;
    }
    if (isBlocked || isUnwanted) return;
    if (entry.kind === "file" && hasDatabaseSize(entry)) {
      this.#databases.set(path, { deletedAt });
    }
    return { path, entry, deletedAt };
  }

  /** Files that seem lost on a disk that is not mounted must not be written to the one below it. */
  #isReachable(path: string, entry: Entry): boolean {
    if (!this.#mounts.isMissing(path, entry.mount)) return true;
    if (path === "") throw missingDisk(this.#source.root);
    this.blocked.push({ entry, reason: `the disk of ${quoted(path)} is not mounted` });
    return false;
  }

  /** SQLite deletes its logs all the time, and would apply an old one. Only one that went with its database fits. */
  #isStaleLog(path: string, deletedAt?: string): boolean {
    const beside = databaseBeside(path);
    if (beside === undefined) return false;
    const database = this.#databases.get(beside);
    if (!database) return databaseOf(this.#source, path) === beside;
    return path.endsWith(INDEX_SUFFIX) ||
      (deletedAt !== undefined && (!database.deletedAt || deletedAt < database.deletedAt));
  }

  #isHousekeeping(path: string, deletedAt?: string): boolean {
    const repository = VERSION_CONTROL.exec(path)?.[0];
    if (repository === undefined || this.place.path.length > repository.length) return false;
    const isThere = this.#source.statIfReadable(repository) !== undefined;
    return isThere ? this.place.path !== repository : Boolean(deletedAt) && path.endsWith(".lock");
  }

  async bringBack(onRestored: (entry: Entry) => void): Promise<RestoreCounts> {
    using progress = this.context.reporter.startProgress("Restoring");
    const report = new RestoreReport(progress, onRestored);
    using _summary = { [Symbol.dispose]: () => report.sumUp() };
    for (const { entry, reason } of this.blocked) report.notRestored(entry, "failed", reason);
    if (this.lost.length === 0) return report.counts;
    const root = this.#source.stat("") ? undefined : this.#root;
    const target = new Target(LOCAL_FILE_SYSTEM, this.#source.root, {}, root);
    for (const page of this.lost.pages()) report.listed(page.map(({ entry }) => entry));
    using restorer = new Restorer(this.context, target, report, false, true);
    await restorer.restore(this.lost.pages(), root);
    return report.counts;
  }

  [Symbol.dispose](): void {
    this.lost[Symbol.dispose]();
    this.#databases[Symbol.dispose]();
  }
}

async function lastVersion(
  api: Api,
  path: Entry["path"],
  kinds: Entry["kind"][],
): Promise<Entry | undefined> {
  for await (const entry of api.versions(path)) if (kinds.includes(entry.kind)) return entry;
}
