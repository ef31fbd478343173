/** Backs up one folder for a client, once or for good, and can say at any time how that stands. */
import { asLarderError, type ErrorCode, hasCode, LarderError } from "../../../core/errors.ts";
import { SECOND } from "../../../core/limits.ts";
import { counted, quoted } from "../../../core/text.ts";
import { formatSize } from "../../../core/units.ts";
import type { Reporter } from "../../content/progress.ts";
import { abortable } from "../../fs/abort.ts";
import type { Api } from "../../remote/api.ts";
import {
  type Folder,
  type FolderContext,
  type FolderOptions,
  openFolder,
  prefixFor,
} from "../folder.ts";
import { type PassSummary, runPass } from "../pass.ts";
import { WHOLE_FOLDER } from "../planning.ts";
import type { FolderSettings } from "../settings.ts";
import { onTick, untilTick } from "../watch/ticks.ts";
import type { Occasion, Watch } from "../watch/watch.ts";
import type { Asker } from "./mailbox.ts";
import type { Activity, Answer, PassQuestion, RunnerState } from "./questions.ts";

/** Long enough for an editor or a compiler to finish writing. */
export const DEFAULT_SETTLE_MS = 3 * SECOND;
/** The pause after a failure doubles from the first of these to the second. */
const RETRY_MS = { first: SECOND, longest: 30 * SECOND };
/** So long does someone who asked for a pass wait for a server or a disk. It outlasts one retry. */
const STUCK_MS = 5 * SECOND;
const NAMED_WAITING = 5;
/** The restore point names the others. */
const NAMED_UNSETTLED = 20;
/** No retry mends these. */
const FINAL: ErrorCode[] = ["usage", "unauthorized", "forbidden", "folder-taken"];

export interface RunnerOptions extends FolderSettings, Omit<FolderOptions, "prefix"> {}

export interface WatchOptions {
  /** Whether it is the client's only folder, so that a failure may as well end the client. */
  isAlone: boolean;
  /** Hears of each pass that is worth a line. */
  report(summary: PassSummary): void;
  /** The first pass has ended, well or not. */
  started(): void;
}

type PassRequest = PassQuestion & { asker: Asker<Answer> };

export class Runner {
  readonly #stop = new AbortController();
  /** Aborts to let go of the folder for a while. */
  #hold = new AbortController();
  #api: Api;
  #folder?: Folder;
  #watch?: Watch;
  #hasStarted = false;
  #isInPass = false;
  #problem?: LarderError;
  #diskSilentSince?: number;
  #progress = { done: 0, expected: 0 };
  /** Those who wait for the next pass, and for the one that is running. */
  #requests: PassRequest[] = [];
  #served: PassRequest[] = [];
  #pausers: Asker<Answer>[] = [];
  #isPaused = false;

  constructor(
    private readonly context: FolderContext,
    readonly options: RunnerOptions,
    private readonly watches: boolean,
  ) {
    this.#api = context.api;
  }

  async once(): Promise<PassSummary> {
    using folder = await this.#open(this.context.signal);
    this.#isInPass = true;
    try {
      const summary = await runPass(folder, { paths: WHOLE_FOLDER });
      nameUnsettled(folder);
      return summary;
    } finally {
      this.#folder = undefined;
    }
  }

  /** Ends quietly when it is stopped. */
  async watch(options: WatchOptions): Promise<void> {
    const stopped = AbortSignal.any([this.context.signal, this.#stop.signal]);
    using _stuck = this.#failRequestsWhenStuck();
    try {
      while (true) {
        const { signal: released } = this.#hold = new AbortController();
        await this.#keepWatching(AbortSignal.any([stopped, released]), options).catch((error) => {
          if (!released.aborted) throw error;
        });
        await this.#stayPaused(stopped);
      }
    } catch (error) {
      this.#failRequests(asLarderError(error));
      if (!stopped.aborted) throw error;
    }
  }

  stop(): void {
    this.#stop.abort(interruption("The running client has stopped backing up this folder."));
  }

  requestPass(question: PassQuestion, asker: Asker<Answer>): void {
    this.#requests.push({ ...question, asker });
  }

  requestPause(asker: Asker<Answer>): void {
    this.#pausers.push(asker);
    if (this.#isPaused) asker.send({});
    this.#hold.abort(interruption("The pass was cut short by a restore."));
  }

  async #stayPaused(stopped: AbortSignal): Promise<void> {
    this.#isPaused = true;
    for (const asker of this.#pausers) asker.send({});
    await untilTick(() => !this.#pausers.some((asker) => asker.isWaiting()), stopped);
    [this.#isPaused, this.#pausers] = [false, []];
  }

  /** Ends only by throwing. */
  async #keepWatching(signal: AbortSignal, options: WatchOptions): Promise<never> {
    using cleanup = new DisposableStack();
    cleanup.defer(() => this.#folder = this.#watch = undefined);
    let [paths, retryMs] = [WHOLE_FOLDER, RETRY_MS.first];
    let occasion: Occasion = this.#hasStarted ? "retry" : "first";
    let reported: PassSummary | undefined;
    while (true) {
      try {
        this.#watch ??= await this.#openWatch(signal, cleanup);
        const summary = await this.#pass(this.#watch, paths, occasion);
        if (isNews(summary, reported)) options.report(reported = summary);
        if (!this.#hasStarted) {
          const hint = options.isAlone ? " Press Ctrl-C to stop." : "";
          this.context.reporter.log(`Watching ${quoted(this.#watch.folder.source.root)}.${hint}`);
        }
        this.#hasStarted = true;
        options.started();
        [this.#problem, retryMs, occasion] = [undefined, RETRY_MS.first, "routine"];
        paths = await this.#watch.due();
      } catch (error) {
        signal.throwIfAborted();
        if (this.#isFinal(error, options.isAlone)) throw error;
        options.started();
        await this.#waitToRetry(asLarderError(error), retryMs, signal);
        // A pass that failed may have stored a part of its changes, and the rest cannot wait.
        [paths, retryMs] = [WHOLE_FOLDER, Math.min(2 * retryMs, RETRY_MS.longest)];
        if (this.#hasStarted) occasion = "retry";
      }
    }
  }

  #isFinal(error: unknown, isAlone: boolean): boolean {
    // A service that starts again reads the login again.
    if (!isAlone) return hasCode(error, "unauthorized");
    // At the start, any failure but that of a command is likely a mistake in how it was started.
    if (!this.#hasStarted) return !hasCode(error, "command-failed");
    return !(error instanceof LarderError) || FINAL.includes(error.code);
  }

  /** Says each cause once. A folder that comes back is taken up at once. */
  async #waitToRetry(problem: LarderError, ms: number, signal: AbortSignal): Promise<void> {
    if (problem.message !== this.#problem?.message) {
      this.context.reporter.log(`${problem.message} Trying again meanwhile. ${problem.hint}`);
    }
    this.#problem = problem;
    this.#failRequests(problem, this.#watch !== undefined);
    const until = performance.now() + ms;
    const wasThere = await this.#reachDisk(signal);
    do await untilTick(() => true, signal); while (
      performance.now() < until && this.#requests.length === 0 &&
      (wasThere || !await this.#reachDisk(signal))
    );
  }

  async #open(signal: AbortSignal): Promise<Folder> {
    const { context, options } = this;
    const api = this.#api = context.api.fork(signal);
    const own = { ...context, api, signal, reporter: this.#reporter() };
    await this.#reachDisk(signal);
    const prefix = await prefixFor(own, options.folder, { as: options.as, waits: this.watches });
    const takeOver = options.takeOver && !this.#hasStarted;
    return this.#folder = openFolder(own, options.folder, { ...options, prefix, takeOver });
  }

  async #openWatch(signal: AbortSignal, cleanup: DisposableStack): Promise<Watch> {
    // A single pass starts sooner without it.
    const { Watch } = await import("../watch/watch.ts");
    const folder = cleanup.use(await this.#open(signal));
    folder.api.connection.retryForMs = "endless";
    return cleanup.use(
      new Watch(folder, this.options.settle ?? DEFAULT_SETTLE_MS, {
        isAsked: () => this.#requests.length > 0,
        reachDisk: async () => void await this.#reachDisk(signal),
      }),
    );
  }

  async #pass(watch: Watch, paths: readonly string[], occasion: Occasion): Promise<PassSummary> {
    const { folder } = watch;
    const served = this.#served = this.#requests.splice(0);
    folder.allowEmpty = [this.options, ...served].some(({ allowEmpty }) => allowEmpty);
    folder.takeOver ||= served.some(({ takeOver }) => takeOver);
    this.#isInPass = paths.length > 0 || served.length > 0;
    try {
      const summary =
        await (served.length > 0 ? watch.pass(WHOLE_FOLDER, "asked") : watch.pass(paths, occasion));
      if (served.length > 0 || occasion === "first" || hasChanges(summary)) nameUnsettled(folder);
      for (const { asker } of this.#served.splice(0)) {
        asker.send({ summary: { ...summary, settling: undefined } });
      }
      return summary;
    } finally {
      this.#isInPass = false;
      // What one command allowed must not hold for later passes.
      if (served.length > 0) folder.takeOver = false;
      folder.allowEmpty = this.options.allowEmpty ?? false;
    }
  }

  /**
   * Gives whether the folder is there. A pass calls the system directly, and on a share whose server
   * is gone that would stop every other folder too. This call waits in another thread.
   */
  async #reachDisk(signal: AbortSignal): Promise<boolean> {
    this.#diskSilentSince = performance.now();
    try {
      return await abortable(Deno.stat(this.options.folder).then(() => true, () => false), signal);
    } finally {
      this.#diskSilentSince = undefined;
    }
  }

  /** What it is waiting for, if that is not in its own hands. */
  #obstacle(): LarderError | undefined {
    const isSilent = performance.now() - (this.#diskSilentSince ?? Infinity) > SECOND;
    if (!isSilent) return this.#api.connection.outage;
    const message = `The disk of ${quoted(this.options.folder)} does not answer.`;
    return new LarderError("local-file", message, "Check the disk, or the server of the share.");
  }

  #failRequestsWhenStuck(): Disposable {
    let movedAt = 0;
    return onTick(() => {
      const obstacle = this.#requests.length + this.#served.length > 0 && this.#obstacle();
      if (!obstacle) movedAt = performance.now();
      else if (performance.now() - movedAt > STUCK_MS) this.#failRequests(obstacle);
    });
  }

  #failRequests(error: LarderError, onlyServed = false): void {
    const failed = [...this.#served.splice(0), ...onlyServed ? [] : this.#requests.splice(0)];
    for (const { asker } of failed) asker.send({ error: error.toJSON() });
  }

  /** Also tells those who wait for the pass, and keeps count for `state`. */
  #reporter(): Reporter {
    const { reporter } = this.context;
    const log = (line: string): void => {
      reporter.log(line);
      for (const { asker } of this.#served) asker.send({ log: line });
    };
    const startProgress: Reporter["startProgress"] = (verb) => {
      const shown = reporter.startProgress(verb);
      const bytes = this.#progress = { done: 0, expected: 0 };
      return {
        log,
        expect: (files, more) => (bytes.expected += more, shown.expect(files, more)),
        advance: (files, more) => (bytes.done += more, shown.advance(files, more)),
        [Symbol.dispose]: () => (bytes.expected = 0, shown[Symbol.dispose]()),
      };
    };
    return { log, startProgress };
  }

  async state(): Promise<RunnerState> {
    const { folder, before, after } = this.options;
    const opened = this.#folder;
    return {
      ...{ folder, root: opened?.source.root, remote: opened?.claim.path, pid: Deno.pid },
      ...{ exclude: opened?.exclude ?? [], before, after, watches: this.watches },
      ...{ server: this.#api.connection.url, store: opened?.state.store },
      ...await this.#activity(),
    };
  }

  async #activity(): Promise<Pick<Activity, "state" | "detail" | "waitingFor">> {
    const [obstacle, problem, { done, expected }] = [
      this.#obstacle(),
      this.#problem,
      this.#progress,
    ];
    if (this.#isPaused) return { state: "paused", detail: "Paused while files are restored." };
    if (obstacle) return { state: "waiting", detail: `Waiting. ${obstacle.message}` };
    if (this.#isInPass && expected > 0) {
      const detail = `Backing up: ${formatSize(done)} of ${formatSize(expected)}.`;
      return { state: "backing-up", detail };
    }
    if (problem) return { state: "failing", detail: `${problem.message} ${problem.hint}` };
    if (this.#isInPass) return { state: "backing-up", detail: "Looking for changes." };
    if (!this.#watch) return { state: "starting", detail: "Waiting for its turn." };
    const { folder, changes } = this.#watch;
    const lacking = folder.state.leftOutCount;
    const resting = [...new Set([...folder.unsettled, ...await changes.resting()])];
    if (resting.length === 0) {
      const but = lacking > 0 ? `, but ${counted(lacking, "path is", "paths are")} left out` : "";
      return { state: "up-to-date", detail: `Up to date${but}. Watching for changes.` };
    }
    const what = counted(resting.length, "file that is", "files that are");
    const waitingFor = resting.slice(0, NAMED_WAITING).map((path) => path || ".");
    return { state: "waiting", detail: `Waiting for ${what} still being written.`, waitingFor };
  }
}

function interruption(message: string): LarderError {
  return new LarderError("interrupted", message, "Run the same command again.");
}

function nameUnsettled({ reporter, unsettled }: Folder): void {
  for (const path of unsettled.slice(0, NAMED_UNSETTLED)) {
    reporter.log(`Not whole: ${quoted(path || ".")} kept changing.`);
  }
}

function hasChanges({ files, others, deleted, sentBytes }: PassSummary): boolean {
  return files + others + deleted + sentBytes > 0;
}

/** What was settling may come to nothing, and the last line must not go on promising it. */
function isNews(summary: PassSummary, reported?: PassSummary): boolean {
  return !reported || hasChanges(summary) ||
    Boolean((reported.settling && !summary.settling) || (reported.unsettled && !summary.unsettled));
}
