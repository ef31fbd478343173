/** Decides when a watched folder gets its next pass, and what that looks at. */
import { MINUTE, SECOND } from "../../../core/limits.ts";
import { statOrNothing } from "../../fs/stat.ts";
import { type Folder, newRootOf } from "../folder.ts";
import { type PassSummary, runPass } from "../pass.ts";
import { WHOLE_FOLDER } from "../planning.ts";
import { Changes } from "./changes.ts";
import { untilTick } from "./ticks.ts";

/** How often the folder's own path and its recent files are looked at, of which no event may tell. */
const LOOK_MS = 3 * SECOND;
/** A pass without changes shows the server that the client lives, and the client what it has. */
const HEARTBEAT_MS = 30 * SECOND;
/**
 * The pause between scans of the whole folder: at least `ms`, and at least `factor` times what the
 * last one took, so that a large folder does not keep a core busy.
 */
const RESCAN = {
  withEvents: { ms: 10 * MINUTE, factor: 200 },
  withoutEvents: { ms: 2 * SECOND, factor: 10 },
};

/** Why a pass is made. Only a routine one may wait for files to rest. */
export type Occasion = "first" | "routine" | "retry" | "asked";

export interface WatchOwner {
  /** Whether someone waits for a pass. */
  isAsked(): boolean;
  /** Waits until the folder's disk answers. */
  reachDisk(): Promise<void>;
}

export class Watch implements Disposable {
  readonly changes: Changes;
  #hasSaidFailure = false;
  #lastPass = 0;
  #lastLook = 0;
  #lastRetry = performance.now();
  /** No event tells of the return of a folder that is gone, which `--allow-empty` accepts. */
  #isGone = false;

  constructor(readonly folder: Folder, settle: number, private readonly owner: WatchOwner) {
    this.changes = new Changes(folder, settle);
  }

  async pass(paths: readonly string[], occasion: Occasion): Promise<PassSummary> {
    const { folder, changes } = this;
    await this.owner.reachDisk();
    const wasGone = !this.#folderExists();
    const quiet = occasion === "routine" || occasion === "retry";
    changes.isUrgent = occasion === "asked";
    const summary = await runPass(folder, {
      paths,
      quiet,
      mayWait: occasion === "routine",
      changes,
    });
    this.#isGone = !this.#folderExists() || (wasGone && !folder.commands.before);
    this.#lastPass = performance.now();
    if (changes.failure && !this.#hasSaidFailure) {
      folder.reporter.log(`${changes.failure} Changes will be found by scanning, which is slower.`);
    }
    this.#hasSaidFailure = changes.hasFailed;
    return { ...summary, settling: changes.hints.settling };
  }

  /** Waits until a pass is due, and gives what it must look at. */
  async due(): Promise<readonly string[]> {
    const { folder, changes, owner } = this;
    const isLookDue = (): boolean => performance.now() - this.#lastLook >= LOOK_MS;
    const isHeartbeatDue = (): boolean =>
      performance.now() - this.#lastPass >= Math.min(HEARTBEAT_MS, folder.reportEvery ?? Infinity);
    const mayBeDue = (): boolean =>
      changes.isPending || changes.hasFailed || this.#isGone || owner.isAsked() || isLookDue() ||
      isHeartbeatDue();
    while (true) {
      await untilTick(mayBeDue, folder.signal);
      await owner.reachDisk();
      if (owner.isAsked()) return WHOLE_FOLDER;
      const now = performance.now();
      const paths = await changes.takeDue();
      if (isLookDue()) {
        this.#lastLook = now;
        paths.push(...changes.takeUnannounced());
        if (this.#leadsElsewhere()) return WHOLE_FOLDER;
      }
      if (this.#isGone && this.#folderExists()) return WHOLE_FOLDER;
      const { endedAt, took } = changes.lastWholeScan;
      const { ms, factor } = RESCAN[changes.hasFailed ? "withoutEvents" : "withEvents"];
      if (now - endedAt >= Math.max(ms, factor * took)) return WHOLE_FOLDER;
      // No event tells of a lock that was released, or of a disk that is back.
      if (now - this.#lastRetry >= HEARTBEAT_MS) {
        this.#lastRetry = now;
        paths.push(...folder.state.leftOut().map(({ path }) => path), ...folder.unsettled);
      }
      if (paths.length > 0 || isHeartbeatDue()) return paths;
    }
  }

  /** If that cannot be told, a pass says why. */
  #leadsElsewhere(): boolean {
    try {
      return newRootOf(this.folder) !== undefined;
    } catch {
      return true;
    }
  }

  #folderExists(): boolean {
    return statOrNothing(this.folder.source.root)?.isDirectory ?? false;
  }

  [Symbol.dispose](): void {
    this.changes[Symbol.dispose]();
  }
}
