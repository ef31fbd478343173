/** Keeps a folder backed up: a first pass, then one whenever hints come due, until it is stopped. */
import { causeOf, type ErrorCode, LarderError } from "../../../core/errors.ts";
import { MINUTE, SECOND } from "../../../core/limits.ts";
import { quoted } from "../../../core/text.ts";
import { pauseOrAbort } from "../../fs/abort.ts";
import type { Source } from "../../fs/source.ts";
import { statOrNothing } from "../../fs/stat.ts";
import type { Folder } from "../folder.ts";
import { type PassSummary, runPass, WHOLE_FOLDER } from "../pass.ts";
import type { ScanObserver } from "../scanner.ts";
import { type ChangeEvents, type ChangeListener, TreeEvents } from "./events.ts";
import { Hints } from "./hints.ts";
import { Inotify } from "./inotify.ts";
import { WindowsEvents } from "./windows_events.ts";

/** How often hints are looked over. */
const TICK_MS = 250;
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
    let reported = await watch.pass(WHOLE_FOLDER, false);
    report(reported);
    folder.reporter.log(`Watching ${quoted(folder.source.root)}. Press Ctrl-C to stop.`);
    while (true) {
      const summary = await watch.nextPass();
      // What was settling may come to nothing, and the last line must not go on promising it.
      const hasSettled = reported.settling && !summary.settling;
      if (hasChanges(summary) || hasSettled) report(reported = summary);
    }
  } catch (error) {
    if (!folder.signal.aborted) throw error;
  }
}

class Watch implements Disposable {
  readonly #hints: Hints;
  readonly #events?: ChangeEvents;
  readonly #observer: ScanObserver;
  #rescan = RESCAN.withEvents;
  #lastPass = 0;
  #lastRetry = performance.now();
  /** No event tells of the return of a folder that is gone, which `--allow-empty` accepts. */
  #isGone = false;
  #lastWholeScan = { endedAt: 0, took: 0 };

  constructor(private readonly folder: Folder, settle: number) {
    const hints = this.#hints = new Hints(settle);
    const listener: ChangeListener = {
      changed: (path) => hints.add(path),
      failed: (reason) => this.#fallBack(reason),
    };
    try {
      this.#events = watchWithSystem(folder.source, listener);
    } catch (error) {
      this.#fallBack(`The system cannot watch the folder: ${causeOf(error)}.`);
    }
    this.#observer = {
      entering: (directory) => {
        if (directory === "") this.#isGone = false;
        this.#events?.watch(directory);
      },
      avoid: (directory) => hints.avoid(directory),
      mustWait: (path, changedAt) => hints.mustWait(path, changedAt),
      scannedWhole: (took) => {
        this.#events?.sweep?.();
        this.#lastWholeScan = { endedAt: performance.now(), took };
      },
    };
  }

  #fallBack(reason: string): void {
    if (this.#rescan === RESCAN.withoutEvents) return;
    this.#rescan = RESCAN.withoutEvents;
    this.folder.reporter.log(`${reason} Changes will be found by scanning, which is slower.`);
  }

  async pass(paths: readonly string[], quiet: boolean): Promise<PassSummary> {
    this.#isGone ||= !this.#folderExists();
    const summary = await runPass(this.folder, { paths, quiet, observer: this.#observer });
    this.#lastPass = performance.now();
    return { ...summary, settling: this.#hints.settling };
  }

  /** Waits until a pass is due, and tries it until it succeeds. Each cause of failure is said once. */
  async nextPass(): Promise<PassSummary> {
    const { reporter, signal } = this.folder;
    let paths = await this.#due();
    let said: string | undefined;
    for (let wait = RETRY_MS.first;; wait = Math.min(2 * wait, RETRY_MS.longest)) {
      try {
        return await this.pass(paths, true);
      } catch (error) {
        if (!isTransient(error)) throw error;
        if (said !== error.message) {
          reporter.log(`${error.message} ${error.hint} Trying again meanwhile.`);
        }
        said = error.message;
      }
      await pauseOrAbort(wait, signal);
      paths = WHOLE_FOLDER;
    }
  }

  async #due(): Promise<readonly string[]> {
    while (true) {
      await pauseOrAbort(TICK_MS, this.folder.signal);
      const paths = this.#hints.takeDue();
      if (this.#isGone && this.#folderExists()) return WHOLE_FOLDER;
      const now = performance.now();
      const { endedAt, took } = this.#lastWholeScan;
      const { ms, factor } = this.#rescan;
      if (now - endedAt >= Math.max(ms, factor * took)) return WHOLE_FOLDER;
      // No event tells of a lock that was released, or of a disk that is back.
      if (now - this.#lastRetry >= HEARTBEAT_MS) {
        this.#lastRetry = now;
        paths.push(...this.folder.state.leftOut().map(({ path }) => path));
      }
      const heartbeat = Math.min(HEARTBEAT_MS, this.folder.reportEvery ?? Infinity);
      if (paths.length > 0 || now - this.#lastPass >= heartbeat) return paths;
    }
  }

  #folderExists(): boolean {
    return statOrNothing(this.folder.source.root)?.isDirectory ?? false;
  }

  [Symbol.dispose](): void {
    this.#events?.[Symbol.dispose]();
  }
}

function watchWithSystem(source: Source, listener: ChangeListener): ChangeEvents {
  if (Deno.build.os === "linux") return new Inotify(source, listener);
  if (Deno.build.os === "windows") return new WindowsEvents(source, listener);
  return new TreeEvents(source, listener);
}

/** Whether a failure may end without this command being changed. */
function isTransient(error: unknown): error is LarderError {
  const final: ErrorCode[] = ["interrupted", "usage", "unauthorized", "forbidden", "folder-taken"];
  return error instanceof LarderError && !final.includes(error.code);
}

function hasChanges({ files, others, deleted, sentBytes }: PassSummary): boolean {
  return files + others + deleted + sentBytes > 0;
}
