/** Compares a folder with what the server is known to hold, and plans the difference. */
import { LarderError } from "../../core/errors.ts";
import { fingerprint, type Metadata } from "../../core/metadata.ts";
import { joinPath, pathProblem, type TreePath } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { breathe, isOutOfBreath } from "../../core/turns.ts";
import {
  excluderIn,
  IGNORE_FILE,
  type OwnDirectories,
  ownDirectoryAt,
  parseRules,
  type Rules,
} from "./exclusions.ts";
import type { Plan } from "./plan.ts";
import type { Scope } from "./scope.ts";
import { metadataOf, type Source, Unreadable } from "./source.ts";
import { lastChangeOf, stampOf, type Stat } from "./stamps.ts";
import type { FolderState, Known } from "./state.ts";

/** What a watching client adds to a scan. */
export interface ScanObserver {
  /** Called before a directory is listed, so that no change can fall between the two. */
  entering(directory: string): void;
  /** Changes below this directory are Larder's own doing. */
  avoid(directory: string): void;
  /** Whether a changed or deleted file is to be left to a later pass. */
  mustWait(path: string, changedAt?: number): boolean;
  /** A scan of the whole folder has ended, after so many milliseconds. */
  scannedWhole(took: number): void;
}

export interface Scan {
  source: Source;
  state: FolderState;
  plan: Plan;
  remote: TreePath;
  own: OwnDirectories;
  /** From `--exclude`. They outrank every ignore file. */
  exclude: string[];
  allowEmpty: boolean;
  signal: AbortSignal;
  observer?: ScanObserver;
  /** The path should be in the backup, and is not. */
  leaveOut(path: string, reason: string): void;
  /** The path is of a sort that no backup holds. */
  skip(path: string, what: string): void;
}

/** A directory whose entries are being visited. */
interface Parent {
  device?: number;
  /** From the ignore files in and above it, the deepest first. */
  rules: Rules[];
  excludes(path: string, isDirectory: boolean): boolean;
}

const NOT_UTF8 = "its name is not UTF-8";
const LOST_MOUNT = "it was a mount point and is now empty or gone; " +
  "mount it, or record the deletions with --allow-empty";

export class Scanner {
  /** The files that the scan came across, changed or not. */
  files = 0;
  readonly #flags: Rules[];

  constructor(private readonly scan: Scan) {
    this.#flags = scan.exclude.length > 0 ? [parseRules("", scan.exclude)] : [];
  }

  async run(scope: Scope): Promise<void> {
    const { source, state, allowEmpty, observer } = this.scan;
    const startedAt = performance.now();
    const stat = source.stat("");
    if (stat?.kind === "directory") {
      const above: Parent = { rules: [], excludes: () => false };
      await this.#directory("", stat, state.get(""), above, scope);
    } else if (allowEmpty) await this.#removeChildren("", false);
    else throw new Unreadable("it is gone");
    if (scope === "whole") observer?.scannedWhole(performance.now() - startedAt);
  }

  /** Gives a promise only if there is a directory to descend into: most entries need none. */
  #visit(
    path: string,
    known: Known | undefined,
    parent: Parent,
    scope: Scope,
  ): Promise<unknown> | undefined {
    const { source, remote } = this.scan;
    const stat = source.stat(path);
    if (!stat) {
      if (!known && path.includes("\uFFFD")) throw new Unreadable(NOT_UTF8);
      return this.#missing(path, known);
    }
    if (parent.excludes(path, stat.kind === "directory")) return this.#omit(path, known);
    if (stat.kind === "special") {
      this.scan.skip(path, "a FIFO, socket or device");
      return this.#omit(path, known);
    }
    const problem = known ? undefined : pathProblem(joinPath(remote, path));
    if (problem) throw new Unreadable(problem);
    if (stat.kind === "directory") return this.#directory(path, stat, known, parent, scope);
    if (known?.kind !== "directory") return void this.#leaf(path, stat, known);
    return this.#removeChildren(path, true).then(() => this.#leaf(path, stat, known));
  }

  #leaf(path: string, stat: Stat, known: Known | undefined): void {
    const { source, plan, observer } = this.scan;
    if (stat.kind === "symlink") {
      const target = source.linkTarget(path);
      return this.#planIfChanged(path, { ...metadataOf("symlink", stat), target }, known, false);
    }
    this.files++;
    if (known && known.stamp === stampOf(stat)) return;
    if (observer?.mustWait(path, lastChangeOf(stat))) return;
    plan.add({ path, size: stat.size, before: known?.fingerprint });
  }

  #planIfChanged(path: string, metadata: Metadata, known: Known | undefined, mount: boolean): void {
    const before = known?.fingerprint;
    if (before === fingerprint(metadata, undefined) && mount === Boolean(known?.mount)) return;
    this.scan.plan.add({ path, metadata, mount, before });
  }

  async #directory(
    path: string,
    stat: Stat,
    known: Known | undefined,
    parent: Parent,
    scope: Scope,
  ): Promise<void> {
    const { source, state, own, observer, allowEmpty } = this.scan;
    const mount = stat.device !== (parent.device ?? stat.device);
    const planItself = (): void =>
      this.#planIfChanged(path, metadataOf("directory", stat), known, mount);
    // Hints say nothing about what a new directory or another file system holds.
    if (known?.kind !== "directory" || mount !== Boolean(known.mount)) scope = "whole";

    let names: string[];
    try {
      if (scope === "whole") observer?.entering(path);
      names = scope === "whole" ? source.list(path) : [...scope.keys()];
    } catch (error) {
      if (path !== "" && !source.stat(path)) return void await this.#missing(path, known);
      if (!known?.mount) planItself();
      throw error;
    }
    const what = ownDirectoryAt(source, path, names, own);
    if (what) return await this.#avoid(path, what, known);
    const unmounted = known?.mount && !mount && names.length === 0;
    if (unmounted && !allowEmpty && state.hasSyncedChildren(path)) throw new Unreadable(LOST_MOUNT);
    planItself();

    const hasRules = scope !== "whole" || names.includes(IGNORE_FILE);
    const rules = hasRules ? [...this.#readRules(path), ...parent.rules] : parent.rules;
    const excludes = excluderIn(path, [...this.#flags, ...rules]);
    await this.#entries(path, names, { device: stat.device, rules, excludes }, scope);
  }

  async #entries(directory: string, names: string[], parent: Parent, scope: Scope): Promise<void> {
    const { state } = this.scan;
    const rows = scope === "whole"
      ? state.children(directory)
      : names.flatMap((name) => state.get(joinPath(directory, name)) ?? []);
    const unvisited = new Map(rows.map((row) => [row.name, row]));
    let previous: string | undefined;
    for (const name of names) {
      if (isOutOfBreath()) await this.#breathe();
      const path = joinPath(directory, name);
      const known = unvisited.get(name);
      unvisited.delete(name);
      try {
        // Names that differ only in bytes that are not UTF-8 are listed alike.
        if (name === previous) throw new Unreadable(NOT_UTF8);
        previous = name;
        const inner = scope === "whole" ? scope : scope.get(name)!;
        const descent = this.#visit(path, known, parent, inner);
        if (descent) await descent;
      } catch (error) {
        if (!(error instanceof Unreadable)) throw error;
        this.scan.leaveOut(path, error.message);
      }
    }
    for (const [name, known] of unvisited) await this.#missing(joinPath(directory, name), known);
  }

  #missing(path: string, known: Known | undefined): Promise<unknown> | undefined {
    if (!known?.mount || this.scan.allowEmpty) return this.#omit(path, known);
    this.scan.leaveOut(path, LOST_MOUNT);
  }

  /** Rules that cannot be read exclude nothing: too much in a backup is the lesser harm. */
  #readRules(directory: string): Rules[] {
    const { source } = this.scan;
    const path = joinPath(directory, IGNORE_FILE);
    try {
      return source.stat(path) ? [parseRules(directory, source.text(path))] : [];
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      this.scan.leaveOut(path, `its rules are not applied: ${error.message}`);
      return [];
    }
  }

  async #avoid(path: string, what: string, known: Known | undefined): Promise<void> {
    if (path === "") {
      throw new LarderError(
        "usage",
        `The folder ${quoted(this.scan.source.root)} is ${what}.`,
        "Back up another folder, or keep Larder's own files elsewhere.",
      );
    }
    this.scan.observer?.avoid(path);
    this.scan.skip(path, what);
    await this.#omit(path, known);
  }

  /** The path is not to be in the backup, so any version of it is followed by a deletion. */
  #omit(path: string, known: Known | undefined): Promise<unknown> | undefined {
    if (!known || this.scan.observer?.mustWait(path)) return undefined;
    return this.#remove(path, known, false);
  }

  /**
   * Plans deletions, children first, and gives whether the path goes. What was uploaded stays, and
   * so do the directories that lead to it, unless a file is taking their place.
   */
  async #remove(path: string, known: Known, replaced: boolean): Promise<boolean> {
    await this.#breathe();
    const emptied = known.kind !== "directory" || await this.#removeChildren(path, replaced);
    if (!replaced && !(emptied && known.synced)) return false;
    const metadata: Metadata = { kind: "deleted", mtime: Date.now() };
    this.scan.plan.add({ path, metadata, before: known.fingerprint });
    return true;
  }

  async #removeChildren(directory: string, replaced: boolean): Promise<boolean> {
    let emptied = true;
    for (const child of this.scan.state.children(directory)) {
      if (!await this.#remove(joinPath(directory, child.name), child, replaced)) emptied = false;
    }
    return emptied;
  }

  async #breathe(): Promise<void> {
    await breathe();
    this.scan.signal.throwIfAborted();
  }
}
