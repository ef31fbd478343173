import type { ChunkRef } from "../../core/chunks.ts";
import { LarderError } from "../../core/errors.ts";
import { etagOf } from "../../core/etag.ts";
import { MAX_IMPLIED_DELETIONS } from "../../core/limits.ts";
import { fingerprint, type Metadata } from "../../core/metadata.ts";
import { isWithin, parentOf, ROOT, type TreePath } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import type { CurrentVersion, Tree } from "../catalog/tree.ts";
import type { VersionRecord } from "../formats/journal_records.ts";

/** A change whose chunks have been found. */
export interface Proposal extends Metadata {
  path: TreePath;
  size?: number;
  /** Only with a draft. Otherwise it follows from `chunks`. */
  etag?: string;
  chunks?: ChunkRef[];
  /** The version id that its draft reserved. */
  draftVersion?: number;
}

/**
 * Turns the changes of one commit into the versions to record, so that the tree stays a tree:
 * whatever exists has a directory above it.
 */
export class CommitPlan {
  readonly #planned = new Map<TreePath, Proposal>();
  readonly #named = new Set<TreePath>();
  readonly #current = new Map<TreePath, CurrentVersion | undefined>();

  /** `folder` is the synced folder that the commit comes from, if any. `scope` is the sender's. */
  constructor(
    private readonly tree: Pick<Tree, "current" | "liveBelow">,
    private readonly time: number,
    private readonly folder: TreePath | undefined,
    private readonly scope: TreePath = ROOT,
  ) {}

  /** Asks for many paths at once what `add` would ask for one by one. */
  lookUp(paths: TreePath[]): void {
    const found = this.tree.current(paths);
    for (const path of paths) this.#current.set(path, found.get(path));
  }

  add(proposal: Proposal): void {
    const { path, kind } = proposal;
    if (path === ROOT || this.#named.has(path)) {
      throw new LarderError(
        "bad-request",
        path === ROOT ? "The root of the tree cannot change." : `${quoted(path)} is given twice.`,
        "Give each file a name of its own. Nothing was stored.",
      );
    }
    // A file there would lie in the directory above, where no quota counts it.
    if (path === this.scope && (kind === "file" || kind === "symlink")) {
      const message = `${quoted(path)} is this token's own directory.`;
      throw new LarderError("forbidden", message, "Store the file inside it.");
    }
    this.#named.add(path);
    if (kind !== "deleted") this.#requireDirectory(parentOf(path), path);
    if (kind !== "directory" && this.#kindAt(path) === "directory") {
      // A pass reports what happened to a folder. An upload that does this is a slip.
      if (this.folder === undefined && kind !== "deleted") throw inTheWay(path, path, "directory");
      this.#deleteBelow(path);
    }
    this.#planned.set(path, proposal);
  }

  /**
   * The versions that change something, and the reserved ids of those that do not. `newBytes` is
   * the size of those that change more than metadata.
   */
  finish(nextVersion: number): { versions: VersionRecord[]; unused: number[]; newBytes: number } {
    const versions: VersionRecord[] = [];
    const unused: number[] = [];
    let newBytes = 0;
    for (const proposal of this.#planned.values()) {
      const { draftVersion, ...version } = proposal;
      const { path, size = 0, chunks } = proposal;
      const current = this.#currentAt(path);
      const etag = current && (proposal.etag ?? (chunks && etagOf(chunks.map(([id]) => id))));
      if (!current || etag !== current.etag) newBytes += size;
      if (this.#isNews(proposal, etag)) {
        versions.push({ id: draftVersion ?? nextVersion++, ...version });
      } else if (draftVersion !== undefined) unused.push(draftVersion);
    }
    return { versions, unused, newBytes };
  }

  #isNews(proposal: Proposal, etag: string | undefined): boolean {
    const current = this.#currentAt(proposal.path);
    if (!current) return proposal.kind !== "deleted";
    if (fingerprint(current, current.etag) !== fingerprint(proposal, etag)) return true;
    // A pass that finds an uploaded file in its folder takes it over, and may delete it later.
    return this.folder !== undefined && !current.isSynced && proposal.kind !== "deleted";
  }

  #requireDirectory(directory: TreePath, wanted: TreePath): void {
    if (directory === ROOT) return;
    const kind = this.#kindAt(directory);
    if (kind === "directory") return;
    if (kind !== "deleted") {
      throw isWithin(directory, this.scope)
        ? inTheWay(wanted, directory, kind)
        : blocked(this.scope);
    }
    this.#requireDirectory(parentOf(directory), wanted);
    this.#planned.set(directory, { path: directory, kind: "directory", mtime: this.time });
  }

  #deleteBelow(directory: TreePath): void {
    const limit = MAX_IMPLIED_DELETIONS + 1;
    const stored = this.tree.liveBelow(directory, limit);
    const below = stored.filter((path) => !this.#planned.has(path));
    for (const [path, { kind }] of this.#planned) {
      if (kind !== "deleted" && path !== directory && isWithin(path, directory)) below.push(path);
    }
    for (const path of below) this.#planned.set(path, { path, kind: "deleted", mtime: this.time });
    if (stored.length < limit && this.#planned.size - this.#named.size < limit) return;
    throw new LarderError(
      "too-large",
      `Deleting ${quoted(directory)} would delete over ${MAX_IMPLIED_DELETIONS} entries at once.`,
      "Delete what it holds first.",
    );
  }

  #kindAt(path: TreePath): Metadata["kind"] {
    return (this.#planned.get(path) ?? this.#currentAt(path))?.kind ?? "deleted";
  }

  #currentAt(path: TreePath): CurrentVersion | undefined {
    if (!this.#current.has(path)) this.lookUp([path]);
    return this.#current.get(path);
  }
}

/** Says nothing of the path in the way, which lies outside the scope. */
function blocked(scope: TreePath): LarderError {
  return new LarderError(
    "conflict",
    `Nothing can be stored in ${quoted(scope)}.`,
    "Ask the admin to check this token's path.",
  );
}

function inTheWay(wanted: TreePath, existing: TreePath, kind: string): LarderError {
  return new LarderError(
    "conflict",
    `Cannot store ${quoted(wanted)}, because ${quoted(existing)} is a ${kind}.`,
    "Choose another name or directory. Nothing was stored.",
  );
}
