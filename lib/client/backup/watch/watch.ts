/** Keeps a folder backed up: a first pass, then one whenever hints come due, until it is stopped. */
import { type ErrorCode, hasCode, LarderError } from "../../../core/errors.ts";
import { MINUTE, SECOND } from "../../../core/limits.ts";
import { quoted } from "../../../core/text.ts";
import { pauseOrAbort } from "../../fs/abort.ts";
import { statOrNothing } from "../../fs/stat.ts";
import { type Folder, newRootOf } from "../folder.ts";
import { type PassSummary, runPass } from "../pass.ts";
import { WHOLE_FOLDER } from "../planning.ts";
import { Changes } from "./changes.ts";

/** How often hints are looked over. */
const TICK_MS = 250;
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
/** The pause after a failed pass doubles from the first of these to the second. */
const RETRY_MS = { first: SECOND, longest: 30 * SECOND };

export async function watchFolder(
  folder: Folder,
  settle: number,
  report: (summary: PassSummary) => void,
): Promise<void> {
  folder.api.connection.retryForMs = "endless";
  using watch = new Watch(folder, settle);
  try {
    let reported = await watch.firstPass();
    report(reported);
    folder.reporter.log(`Watching ${quoted(folder.source.root)}. Press Ctrl-C to stop.`);
    while (true) {
      const summary = await watch.nextPass();
      // What was settling may come to nothing, and the last line must not go on promising it.
      const hasSettled = (reported.settling && !summary.settling) ||
        (reported.unsettled && !summary.unsettled);
      if (hasChanges(summary) || hasSettled) report(reported = summary);
    }
  } catch (error) {
    if (!folder.signal.aborted) throw error;
  }
}

class Watch implements Disposable {
  readonly #changes: Changes;
  #hasSaidFailure = false;
  #lastPass = 0;
  #lastLook = 0;
  #lastRetry = performance.now();
  /** No event tells of the return of a folder that is gone, which `--allow-empty` accepts. */
  #isGone = false;

  constructor(private readonly folder: Folder, settle: number) {
    this.#changes = new Changes(folder, settle);
  }

  /** Any failure but that of a command is likely a mistake in how the client was started. */
  firstPass(): Promise<PassSummary> {
    return this.#passUntilDone(WHOLE_FOLDER, true, (error) => hasCode(error, "command-failed"));
  }

  /** Waits until a pass is due. */
  async nextPass(): Promise<PassSummary> {
    return await this.#passUntilDone(await this.#due(), false, isTransient);
  }

  /** Each cause of failure is said once. */
  async #passUntilDone(
    paths: readonly string[],
    isFirst: boolean,
    mayPass: (error: unknown) => error is LarderError,
  ): Promise<PassSummary> {
    const { reporter, signal } = this.folder;
    let said: string | undefined;
    for (let wait = RETRY_MS.first;; wait = Math.min(2 * wait, RETRY_MS.longest)) {
      try {
        // A pass that failed may have stored a part of its changes, and the rest cannot wait.
        return await this.#pass(paths, !isFirst, !isFirst && said === undefined);
      } catch (error) {
        if (!mayPass(error)) throw error;
        if (said !== error.message) {
          reporter.log(`${error.message} ${error.hint} Trying again meanwhile.`);
        }
        said = error.message;
      }
      await pauseOrAbort(wait, signal);
      paths = WHOLE_FOLDER;
    }
  }

  async #pass(paths: readonly string[], quiet: boolean, mayWait: boolean): Promise<PassSummary> {
    const [{ folder }, changes] = [this, this.#changes];
    const wasGone = !this.#folderExists();
    const summary = await runPass(folder, { paths, quiet, mayWait, changes });
    this.#isGone = !this.#folderExists() || (wasGone && !folder.commands.before);
    this.#lastPass = performance.now();
    if (changes.failure && !this.#hasSaidFailure) {
      folder.reporter.log(`${changes.failure} Changes will be found by scanning, which is slower.`);
    }
    this.#hasSaidFailure = changes.hasFailed;
    return { ...summary, settling: changes.hints.settling };
  }

  async #due(): Promise<readonly string[]> {
    const [{ folder }, changes] = [this, this.#changes];
    while (true) {
      await pauseOrAbort(TICK_MS, folder.signal);
      const now = performance.now();
      const paths = await changes.takeDue();
      if (now - this.#lastLook >= LOOK_MS) {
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
      const heartbeat = Math.min(HEARTBEAT_MS, folder.reportEvery ?? Infinity);
      if (paths.length > 0 || now - this.#lastPass >= heartbeat) return paths;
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
    this.#changes[Symbol.dispose]();
  }
}

/** Whether a failure may end without this command being changed. */
function isTransient(error: unknown): error is LarderError {
  const final: ErrorCode[] = ["interrupted", "usage", "unauthorized", "forbidden", "folder-taken"];
  return error instanceof LarderError && !final.includes(error.code);
}

function hasChanges({ files, others, deleted, sentBytes }: PassSummary): boolean {
  return files + others + deleted + sentBytes > 0;
}
