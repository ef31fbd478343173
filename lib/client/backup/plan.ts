import type { Metadata } from "../../core/metadata.ts";
import { joinPath, type TreePath } from "../../core/paths.ts";
import { Spool } from "../../system/spool.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import type { FolderState, KnownEntry } from "./state.ts";

/** One path to send. A file is only named here: its metadata is taken when it is read. */
export interface PlanItem {
  path: string;
  /** Absent for a file. */
  metadata?: Metadata;
  size?: number;
  /** As the scan saw it, and for a file when that was. */
  stamp?: string;
  seenAt?: number;
  /** For a file, where its file system is mounted, unless that is the folder's own. */
  volume?: string;
  /** For a file that has other names. */
  linkedInode?: number;
  /** The fingerprint of the server's version, if it has one. */
  before?: string;
}

/** Tells a file's file system from all others in the tree, by where it is mounted. */
export function linkScopeOf(remote: TreePath, { volume = "" }: PlanItem): string {
  return `${remote}\0${volume}`;
}

/** What a scan found, in the order in which the server must learn it. */
export class Plan extends Spool<PlanItem> {
  files = 0;
  bytes = 0;
  /** Whether any changed file has rested long enough, and whether any has not. */
  hasRested = false;
  hasRestless = false;
  /** Large files that are still being written, and are not in it. */
  readonly putOff: string[] = [];

  override push(item: PlanItem): void {
    if (!item.metadata) this.files++;
    this.bytes += item.size ?? 0;
    super.push(item);
  }
}

export const LOST_MOUNT = "a disk was mounted there and is now missing or empty; " +
  "mount it, or record the deletions with --allow-empty";

/** "replaced": a file is taking the place of a directory. */
type DeletionCause = "gone" | "excluded" | "replaced";

export interface DeletionOptions {
  plan: Plan;
  state: Pick<FolderState, "children" | "fingerprintOf" | "hasSyncedChildren">;
  allowEmpty: boolean;
  signal: AbortSignal;
  /** A name of a file with several has changed, come or gone. */
  touchedLink?(inode: number): void;
  leaveOut(path: string, reason: string): void;
}

/** Plans the deletions that follow when a path is no longer to be in the backup. */
export class DeletionPlanner {
  constructor(private readonly options: DeletionOptions) {}

  /**
   * Plans children first, and gives whether the path goes. A lost mount stays. So does what was
   * uploaded, unless it is replaced, and so do the directories that lead to either.
   */
  async remove(path: string, known: KnownEntry, why: DeletionCause): Promise<boolean> {
    const { plan, state, signal, allowEmpty, leaveOut, touchedLink } = this.options;
    await yieldOrAbort(signal);
    if (why === "gone" && known.mount && !allowEmpty && state.hasSyncedChildren(path)) {
      leaveOut(path, LOST_MOUNT);
      return false;
    }
    const emptied = known.kind !== "directory" || await this.removeChildren(path, why);
    if (why !== "replaced" && !(emptied && known.synced)) return false;
    if (known.linkedInode) touchedLink?.(known.linkedInode);
    plan.push({
      path,
      metadata: { kind: "deleted", mtime: Date.now(), intended: why === "excluded" || undefined },
      before: state.fingerprintOf(path),
    });
    return true;
  }

  async removeChildren(directory: string, why: DeletionCause): Promise<boolean> {
    let emptied = true;
    for (const child of this.options.state.children(directory)) {
      if (!await this.remove(joinPath(directory, child.name), child, why)) emptied = false;
    }
    return emptied;
  }
}
