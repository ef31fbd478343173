/** Compares a folder with what the server is known to hold, and plans the difference. */
import { LarderError } from "../../core/errors.ts";
import { fileProblem, type FileRules } from "../../core/file_rules.ts";
import { MiB } from "../../core/limits.ts";
import { fingerprint, type Kind } from "../../core/metadata.ts";
import { joinPath, pathProblem, type TreePath } from "../../core/paths.ts";
import { sliceIsOver } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import type { Listing } from "../fs/raw_paths.ts";
import { type Source, Unreadable } from "../fs/source.ts";
import {
  isHardLinked,
  lastChangeOf,
  NO_STAMP,
  stampOf,
  type Stat,
  trustedStamp,
} from "../fs/stat.ts";
import {
  type DirectoryExclusions,
  type ExclusionOptions,
  exclusionsIn,
  flagExclusions,
  isExcluded,
  type OwnDirectories,
  ownDirectoryAt,
} from "./exclusions.ts";
import { databaseOf } from "./databases.ts";
import { asFolderError } from "./folder.ts";
import { Mounts } from "./mounts.ts";
import { type DeletionOptions, DeletionPlanner, LOST_MOUNT } from "./plan.ts";
import type { FolderState, KnownEntry } from "./state.ts";

/** A file this large is not read each time that another is saved, while it is still being written. */
const PUT_OFF_BYTES = 256 * MiB;

/** What a watching client adds to a scan. */
export interface ScanObserver {
  /** Called before a directory is listed, so that no change can fall between the two. */
  entering(directory: string, isMount: boolean): void;
  /** Changes below this directory are Larder's own doing. */
  avoid(directory: string): void;
  /** Whether a changed or deleted file has yet to rest. */
  mustWait(path: string, changedAt?: number): boolean;
  /** A scan of the whole folder has ended, after so many milliseconds. */
  scannedWhole(took: number): void;
}

/** What a scan reads, and whom it tells. */
export interface ScanOptions extends ExclusionOptions, DeletionOptions {
  state: FolderState;
  remote: TreePath;
  own: OwnDirectories;
  exclude: string[];
  /** Absent if every file is taken. */
  fileRules?: FileRules;
  observer?: ScanObserver;
  /** Leaves out every path that the state does not have. */
  onlyKnown?: boolean;
  /** Hears of each excluded path that is there. */
  excluded?(path: string, isDirectory: boolean): void;
}

/** What a pass looks at: all below a directory, or only some of its names. */
export type Scope = "whole" | Map<string, Scope>;

/** What the server holds at a path, if anything. */
type Known = KnownEntry | undefined;

/** A directory whose entries are being visited. */
interface Parent extends DirectoryExclusions {
  device?: number;
  /** Where its file system is mounted, unless that is the folder's own. */
  volume?: string;
  listing?: Listing;
}

export class Scanner {
  /** The files that the scan came across, changed or not. */
  files = 0;
  readonly #mounts: Mounts;
  readonly #deletions: DeletionPlanner;

  constructor(private readonly scan: ScanOptions) {
    this.#mounts = new Mounts(scan.source);
    this.#deletions = new DeletionPlanner(scan);
  }

  async run(scope: Scope): Promise<void> {
    const { source, state, exclude, allowEmpty, observer } = this.scan;
    const startedAt = performance.now();
    try {
      const stat = source.stat("");
      if (stat?.kind === "directory") {
        await this.#directory("", stat, state.get(""), flagExclusions(exclude), scope);
      } else if (allowEmpty) await this.#deletions.removeChildren("", "gone");
      else throw new Unreadable("it is gone");
      this.#mounts.refuseIfAnyWent();
    } catch (error) {
      throw asFolderError(source.root, error);
    }
    if (scope === "whole") observer?.scannedWhole(performance.now() - startedAt);
  }

  /** Gives a promise only if there is a directory to descend into: most entries need none. */
  #visit(path: string, known: Known, parent: Parent, scope: Scope): Promise<unknown> | undefined {
    const { source, remote } = this.scan;
    const stat = source.stat(path);
    if (!stat) return this.#missing(path, known, parent);
    if (stat.kind === "special") {
      this.scan.skip(path, "a FIFO, socket or device");
      return this.#omit(path, known, "gone");
    }
    if (!known && this.scan.onlyKnown) throw new Unreadable("it may be excluded; a sync will tell");
    const problem = known ? undefined : pathProblem(joinPath(remote, path));
    if (problem) throw new Unreadable(problem);
    if (stat.kind === "directory") return this.#directory(path, stat, known, parent, scope);
    const leaf = (): void => this.#leaf(path, stat, known, parent);
    if (known?.kind !== "directory") return void leaf();
    if (!this.scan.allowEmpty && this.scan.state.holdsMount(path)) throw new Unreadable(LOST_MOUNT);
    return this.#deletions.removeChildren(path, "replaced").then(leaf);
  }

  #leaf(path: string, stat: Stat, known: Known, parent: Parent): void {
    const { source, plan, touchedLink, fileRules } = this.scan;
    if (stat.kind === "symlink") {
      return this.#planIfChanged(path, stat, known, 0);
    }
    this.files++;
    if (known && known.stamp === stampOf(stat)) return;
    const refusal = fileRules && fileProblem(fileRules, path, stat.size);
    if (refusal) throw new Unreadable(refusal);
    const waits = this.#noteChange(path, lastChangeOf(stat));
    // A database's log would be sent without it.
    if (waits && stat.size > PUT_OFF_BYTES && databaseOf(source, path) === undefined) {
      this.scan.state.keepLeftOut(path);
      return void plan.putOff.push(path);
    }
    const linkedInode = isHardLinked(stat) ? stat.inode : undefined;
    if (linkedInode) touchedLink?.(linkedInode);
    if (known?.linkedInode) touchedLink?.(known.linkedInode);
    // The layers of an overlay share a mount point, and only the device tells their files apart.
    const isLayer = stat.device !== parent.device;
    const volume = isLayer ? `${parent.volume ?? ""}\0${stat.device}` : parent.volume;
    const [stamp, seenAt, before] = [
      stampOf(stat),
      Date.now(),
      known && this.scan.state.fingerprintOf(path),
    ];
    plan.push({ path, size: stat.size, stamp, seenAt, before, volume, linkedInode });
  }

  /** Gives whether the path has yet to rest. */
  #noteChange(path: string, changedAt?: number): boolean {
    const waits = this.scan.observer?.mustWait(path, changedAt) ?? false;
    this.scan.plan[waits ? "hasRestless" : "hasRested"] = true;
    return waits;
  }

  /** For a directory or a symlink. */
  #planIfChanged(path: string, stat: Stat, known: Known, mount: number): void {
    const { source, state, plan, leaveOut, touchedLink } = this.scan;
    if (known?.stamp === stampOf(stat) && mount === known.mount) return;
    const trusted = trustedStamp(stat, Date.now());
    const { lacks, ...metadata } = source.metadata(stat.kind as Kind, path, stat);
    const [before, stamp] = [known && state.fingerprintOf(path), lacks ? NO_STAMP : trusted];
    if (lacks) leaveOut(path, lacks);
    if (mount > 0) metadata.mount = mount;
    if (before === fingerprint(metadata, undefined) && mount === known?.mount) {
      return state.setStamp(path, stamp);
    }
    if (known?.linkedInode) touchedLink?.(known.linkedInode);
    if (metadata.kind === "symlink") this.#noteChange(path);
    plan.push({ path, metadata, before, stamp });
  }

  async #directory(
    path: string,
    stat: Stat,
    known: Known,
    parent: Parent,
    scope: Scope,
  ): Promise<void> {
    const { source, state, own, observer, allowEmpty } = this.scan;
    const mount = this.#mounts.levelOf(path, stat, parent.device);
    const isGuarded = known?.mount && !allowEmpty && state.hasSyncedChildren(path);
    // Whatever the bare directory holds, it is not what was backed up.
    if (isGuarded && mount < known.mount) throw lostMount(source, path);
    const planItself = (): void => this.#planIfChanged(path, stat, known, mount);
    // Hints say nothing about what a new directory or another file system holds.
    if (known?.kind !== "directory" || mount !== known.mount) scope = "whole";

    let listing: Listing;
    try {
      if (scope !== "whole" && await source.hasOtherSpelling(path, scope.keys())) scope = "whole";
      if (scope === "whole") observer?.entering(path, path === "" || mount > 0);
      listing = scope === "whole"
        ? await source.list(path)
        : new Map(scope.keys().map((name) => [name, undefined]));
    } catch (error) {
      if (path !== "" && !source.stat(path)) return void await this.#missing(path, known, parent);
      if (!known?.mount) planItself();
      throw error;
    }
    const names = [...listing.keys()].sort();
    const what = ownDirectoryAt(source, path, names, own);
    if (what) return await this.#avoid(path, what, known);
    if (isGuarded && path !== "" && await source.isEmpty(path)) throw lostMount(source, path);
    // An automounter brings the real file system only once the directory is listed.
    if (mount) stat = source.stat(path) ?? stat;
    planItself();

    const exclusions = exclusionsIn(this.scan, path, parent, scope === "whole" ? names : undefined);
    const volume = mount && path !== "" ? path : parent.volume;
    await this.#entries(
      path,
      names,
      { device: stat.device, volume, listing, ...exclusions },
      scope,
    );
  }

  async #entries(directory: string, names: string[], parent: Parent, scope: Scope): Promise<void> {
    const { source, state } = this.scan;
    const rows = scope === "whole"
      ? state.children(directory)
      : names.flatMap((name) => state.get(joinPath(directory, name)) ?? []);
    const unvisited = new Map(rows.map((row) => [row.name, row]));
    for (const name of names) {
      if (sliceIsOver()) await yieldOrAbort(this.scan.signal);
      const path = joinPath(directory, name);
      const known = unvisited.get(name);
      unvisited.delete(name);
      try {
        const inner = scope === "whole" ? scope : scope.get(name)!;
        const isDirectory = parent.listing?.get(name);
        const isOut = isDirectory === undefined
          ? await isExcluded(source, parent, path)
          : parent.excludes(path, isDirectory);
        if (isOut) this.scan.excluded?.(path, isDirectory ?? true);
        const descent = isOut
          ? this.#omit(path, known, "excluded")
          : this.#visit(path, known, parent, inner);
        if (descent) await descent;
      } catch (error) {
        if (!(error instanceof Unreadable)) throw error;
        this.scan.leaveOut(path, error.message);
      }
    }
    for (const [name, known] of unvisited) {
      await this.#missing(joinPath(directory, name), known, parent);
    }
  }

  #missing(path: string, known: Known, parent: Parent): Promise<unknown> | undefined {
    const isOut = known?.kind === "directory" && parent.excludes(path, true);
    return this.#omit(path, known, isOut ? "excluded" : "gone");
  }

  async #avoid(path: string, what: string, known: Known): Promise<void> {
    if (path === "") {
      throw new LarderError(
        "usage",
        `The folder ${quoted(this.scan.source.root)} is ${what}.`,
        "Back up another folder, or keep Larder's own files elsewhere.",
      );
    }
    this.scan.observer?.avoid(path);
    this.scan.skip(path, what);
    await this.#omit(path, known, "excluded");
  }

  /** The path is not to be in the backup, so any version of it is followed by a deletion. */
  #omit(path: string, known: Known, why: "gone" | "excluded"): Promise<unknown> | undefined {
    if (!known) return undefined;
    if (known.synced) this.#noteChange(path);
    return this.#deletions.remove(path, known, why);
  }
}

function lostMount(source: Source, path: string): Error {
  if (path !== "") return new Unreadable(LOST_MOUNT);
  return new LarderError(
    "local-file",
    `The disk that held the folder ${quoted(source.root)} is not mounted.`,
    "Mount it. To back up what is there now and record the rest as deleted, add --allow-empty.",
  );
}

/** The paths with all that is below them, and the directories that lead to them. */
export function scopeOf(paths: Iterable<string>): Scope {
  const root = new Map<string, Scope>();
  for (const path of paths) {
    if (path === "") return "whole";
    include(root, path.split("/"));
  }
  return root;
}

function include(scope: Map<string, Scope>, [name, ...rest]: string[]): void {
  const inner = rest.length === 0 ? "whole" : scope.get(name) ?? new Map<string, Scope>();
  scope.set(name, inner);
  if (inner !== "whole") include(inner, rest);
}

export function skippedLine(path: string, what: string): string {
  return `Skipped ${quoted(path)}: it is ${what}.`;
}
