/** Plans the deletions that follow when a path is no longer to be in the backup. */
import { joinPath } from "../../core/paths.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import type { Scan } from "./scan.ts";
import type { Known } from "./state.ts";

export const LOST_MOUNT = "a disk was mounted there and is now missing or empty; " +
  "mount it, or record the deletions with --allow-empty";

/** "replaced": a file is taking the place of a directory. */
type Why = "gone" | "excluded" | "replaced";

export class Removals {
  constructor(private readonly scan: Scan) {}

  /**
   * Plans children first, and gives whether the path goes. A lost mount stays. So does what was
   * uploaded, unless it is replaced, and so do the directories that lead to either.
   */
  async remove(path: string, known: Known, why: Why): Promise<boolean> {
    const { plan, state, signal, allowEmpty, leaveOut, touchedLink } = this.scan;
    await yieldIfDue();
    signal.throwIfAborted();
    if (why === "gone" && known.mount && !allowEmpty && state.hasSyncedChildren(path)) {
      leaveOut(path, LOST_MOUNT);
      return false;
    }
    const emptied = known.kind !== "directory" || await this.removeChildren(path, why);
    if (why !== "replaced" && !(emptied && known.synced)) return false;
    if (known.linkedInode) touchedLink?.(known.linkedInode);
    plan.add({ path, metadata: { kind: "deleted", mtime: Date.now() }, before: known.fingerprint });
    return true;
  }

  async removeChildren(directory: string, why: Why): Promise<boolean> {
    let emptied = true;
    for (const child of this.scan.state.children(directory)) {
      if (!await this.remove(joinPath(directory, child.name), child, why)) emptied = false;
    }
    return emptied;
  }
}
