/**
 * One process that backs up any number of folders. Each has a `Runner` of its own, so that one which
 * fails or waits holds up no other. Other commands reach the runners through the client's mailbox.
 */
import { asLarderError } from "../../../core/errors.ts";
import { SECOND } from "../../../core/limits.ts";
import { pause, TaskQueue } from "../../../core/scheduling.ts";
import { quoted } from "../../../core/text.ts";
import type { FolderContext } from "../folder.ts";
import { untilTick } from "../watch/ticks.ts";
import { type Asker, openMailbox } from "./mailbox.ts";
import type { Answer, Question } from "./questions.ts";
import { Runner, type RunnerOptions, type WatchOptions } from "./runner.ts";

/** A folder starts when the one before has ended its pass, or after this. That bounds memory. */
const TURN_MS = 2 * SECOND;
const SETTINGS_POLL_MS = SECOND;

export interface WatchPlan extends Pick<WatchOptions, "isAlone" | "report"> {
  /** The folders that are to be backed up now. It may throw, if their settings cannot be read. */
  wanted(): RunnerOptions[];
}

interface Started {
  runner: Runner;
  ended?: Promise<void>;
}

export class Client implements Disposable {
  readonly #folders = new Map<string, Started>();
  readonly #turns = new TaskQueue();
  /** Those that are letting go of their folder. A `--before` command may make that take long. */
  readonly #stopping = new Map<string, Promise<unknown>>();
  readonly #failure = new AbortController();
  readonly #signal: AbortSignal;
  readonly #mailbox?: Disposable;
  #plan?: WatchPlan;
  #settingsProblem?: string;

  /** `contextFor` gives each folder a reporter that names it. */
  constructor(
    private readonly context: FolderContext,
    private readonly contextFor: (folder: string) => FolderContext,
  ) {
    this.#signal = AbortSignal.any([context.signal, this.#failure.signal]);
    this.#mailbox = openMailbox<Question, Answer>(context.stateDirectory, (question, asker) => {
      this.#answer(question, asker)
        .catch((error) => asker.send({ error: asLarderError(error).toJSON() }));
    });
  }

  /** Runs some work for a folder in its turn. */
  async inTurn<Result>(
    options: RunnerOptions,
    work: (runner: Runner) => Promise<Result>,
  ): Promise<Result> {
    const runner = new Runner(this.contextFor(options.folder), options, false);
    this.#folders.set(options.folder, { runner });
    using _turn = await this.#takeTurn();
    return await work(runner).finally(() => this.#folders.delete(options.folder));
  }

  /** Until it is stopped. A client of one named folder also ends when that is removed. */
  async watch(plan: WatchPlan): Promise<void> {
    this.#plan = plan;
    try {
      do {
        this.#takeUpSettings();
        const until = performance.now() + SETTINGS_POLL_MS;
        await untilTick(() => performance.now() >= until, this.#signal);
      } while (!plan.isAlone || this.#folders.size > 0);
    } catch (error) {
      if (!this.context.signal.aborted) throw error;
    } finally {
      this.#plan = undefined;
      for (const folder of this.#folders.keys()) this.#stop(folder);
      await Promise.all(this.#stopping.values());
    }
  }

  #takeUpSettings(): void {
    const wanted = this.#wanted();
    if (!wanted) return;
    for (const [folder, { runner }] of this.#folders) {
      const now = wanted.find((each) => each.folder === folder);
      if (JSON.stringify(now) === JSON.stringify(runner.options)) continue;
      if (!now) this.context.reporter.log(`${quoted(folder)} is no longer in the list of folders.`);
      this.#stop(folder);
    }
    for (const options of wanted) if (!this.#folders.has(options.folder)) this.#start(options);
  }

  /** A file that is half edited changes nothing. */
  #wanted(): RunnerOptions[] | undefined {
    try {
      const wanted = this.#plan?.wanted();
      this.#settingsProblem = undefined;
      return wanted;
    } catch (error) {
      const { message, hint } = asLarderError(error);
      if (message !== this.#settingsProblem) {
        this.context.reporter.log(`${message} ${hint} Going on with the earlier settings.`);
      }
      this.#settingsProblem = message;
    }
  }

  async #start(options: RunnerOptions): Promise<void> {
    const { folder } = options;
    const started: Started = { runner: new Runner(this.contextFor(folder), options, true) };
    this.#folders.set(folder, started);
    await this.#stopping.get(folder);
    using turn = await this.#takeTurn();
    if (this.#folders.get(folder) !== started) return;
    started.ended = started.runner.watch({ ...this.#plan!, started: turn[Symbol.dispose] })
      .catch((error) => this.#failure.abort(error));
    await started.ended;
  }

  #stop(folder: string): void {
    const { runner, ended } = this.#folders.get(folder)!;
    this.#folders.delete(folder);
    runner.stop();
    this.#stopping.set(folder, Promise.all([this.#stopping.get(folder), ended]).then(() => {}));
  }

  #takeTurn(): Promise<Disposable> {
    const over = new AbortController();
    const turn = Promise.withResolvers<Disposable>();
    this.#turns.run(() => {
      turn.resolve({ [Symbol.dispose]: () => over.abort() });
      return pause(TURN_MS, over.signal);
    });
    return turn.promise;
  }

  async #answer(question: Question, asker: Asker<Answer>): Promise<void> {
    if (question.type === "state") {
      this.#takeUpSettings();
      await Promise.race([Promise.all(this.#stopping.values()), pause(TURN_MS)]);
      const states = [...this.#folders.values()].map(({ runner }) => runner.state());
      return asker.send({ states: await Promise.all(states) });
    }
    const runner = this.#folders.get(question.folder)?.runner;
    if (!runner) throw new Error("The running client has just stopped backing up this folder");
    if (question.type === "pass") runner.requestPass(question, asker);
    else runner.requestPause(asker);
  }

  [Symbol.dispose](): void {
    this.#mailbox?.[Symbol.dispose]();
  }
}
