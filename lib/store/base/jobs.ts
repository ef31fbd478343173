/**
 * The one runner of timed and background work. A part adds its job when it is made, and asks for a
 * run when it has news. The runner keeps the timers, tries a failed job again, logs that once, and
 * lets the store close only when nothing runs. Until `start`, no timed job runs, so that a test can
 * move the clock and call the work itself.
 */
import { causeOf } from "../../core/errors.ts";
import { HOUR } from "../../core/limits.ts";
import { TaskQueue } from "../../core/scheduling.ts";
import type { Repairs } from "./coordination.ts";

/** Timers stand still while a machine sleeps, and overflow past 24 days, so none is set for long. */
const MAX_WAIT_MS = HOUR;

/** The clock, the log and the end of the run, which tests supply. */
export interface Runtime {
  now(): number;
  log(line: string): void;
  repairs: Repairs;
  /** Aborts when the store closes. */
  stopped: AbortSignal;
}

export interface JobDefinition {
  /** Begins a sentence in the log, as in "Housekeeping". */
  name: string;
  firstRun(): number;
  /** Gives the moment of the next run, or `Infinity` to wait for `runBy`. */
  run(): Promise<number>;
  /** The pause after `run` has thrown. */
  retryMs: number;
}

/** Runs at the earliest moment asked for, never twice at once, and costs nothing meanwhile. */
export class Job implements AsyncDisposable {
  #due = Infinity;
  #timer?: ReturnType<typeof setTimeout>;
  #running?: Promise<void>;
  #isActive = false;
  #lastFailure?: string;

  constructor(
    private readonly runtime: Omit<Runtime, "repairs">,
    private readonly definition: JobDefinition,
  ) {}

  start(): void {
    this.#isActive = true;
    this.runBy(this.definition.firstRun());
  }

  runBy(moment: number): void {
    if (!this.#isActive || moment >= this.#due) return;
    this.#due = moment;
    this.#setTimer();
  }

  #setTimer(): void {
    clearTimeout(this.#timer);
    if (!this.#isActive || this.#running || this.#due === Infinity) return;
    const { now } = this.runtime;
    const setAt = now();
    // If the clock has been set back, the moment means nothing any more.
    const ring = (): void => now() >= setAt && now() < this.#due ? this.#setTimer() : this.#run();
    this.#timer = setTimeout(ring, Math.min(Math.max(this.#due - setAt, 0), MAX_WAIT_MS));
  }

  #run(): void {
    this.#due = Infinity;
    this.#running = this.#attempt().then((next) => {
      this.#running = undefined;
      this.#due = Math.min(this.#due, next);
      this.#setTimer();
    });
  }

  async #attempt(): Promise<number> {
    const { name, run, retryMs } = this.definition;
    const { now, log, stopped } = this.runtime;
    try {
      const next = await run();
      if (this.#lastFailure !== undefined) log(`${name} works again.`);
      this.#lastFailure = undefined;
      return next;
    } catch (error) {
      const kind = (error as { code?: string }).code ?? causeOf(error);
      if (!stopped.aborted && kind !== this.#lastFailure) {
        log(`${name} failed, and will be tried again: ${causeOf(error)}`);
      }
      this.#lastFailure = kind;
      return now() + retryMs;
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#isActive = false;
    clearTimeout(this.#timer);
    await this.#running;
  }
}

export class Jobs implements AsyncDisposable {
  readonly #jobs: Job[] = [];
  readonly #queues: TaskQueue[] = [];
  #hasStarted = false;

  constructor(private readonly runtime: Omit<Runtime, "repairs">) {}

  add(definition: JobDefinition): Job {
    const job = new Job(this.runtime, definition);
    this.#jobs.push(job);
    if (this.#hasStarted) job.start();
    return job;
  }

  /** For work that must run one at a time, whoever asks for it. Closing waits for all of it. */
  queue(): TaskQueue {
    this.#queues.push(new TaskQueue());
    return this.#queues.at(-1)!;
  }

  /** Runs work once, with nobody waiting for it. `name` is as for a job. */
  inBackground(queue: TaskQueue, name: string, work: () => Promise<void>): void {
    queue.run(work).catch((error) => this.runtime.log(`${name} failed: ${causeOf(error)}`));
  }

  start(): void {
    this.#hasStarted = true;
    for (const job of this.#jobs) job.start();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#jobs.map((job) => job[Symbol.asyncDispose]()));
    await Promise.all(this.#queues.map((queue) => queue.run(() => {})));
  }
}
