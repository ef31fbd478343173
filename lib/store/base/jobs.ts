import { HOUR } from "../../core/limits.ts";

/** Timers stand still while a machine sleeps, and overflow past 24 days, so none is set for long. */
const MAX_WAIT_MS = HOUR;

/** Runs a job at the earliest moment asked for, never twice at once, and costs nothing meanwhile. */
export class Alarm implements AsyncDisposable {
  #due = Infinity;
  #timer?: ReturnType<typeof setTimeout>;
  #running?: Promise<void>;
  #closed = false;

  /** The job gives the moment at which it wants to run next, and does not throw. */
  constructor(private readonly now: () => number, private readonly job: () => Promise<number>) {}

  ringBy(moment: number): void {
    if (moment >= this.#due) return;
    this.#due = moment;
    this.#arm();
  }

  #arm(): void {
    clearTimeout(this.#timer);
    if (this.#closed || this.#running || this.#due === Infinity) return;
    const wait = Math.min(Math.max(this.#due - this.now(), 0), MAX_WAIT_MS);
    this.#timer = setTimeout(() => this.now() < this.#due ? this.#arm() : this.#ring(), wait);
  }

  #ring(): void {
    this.#due = Infinity;
    this.#running = this.job().then((next) => {
      this.#running = undefined;
      this.#due = Math.min(this.#due, next);
      this.#arm();
    });
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    await this.#running;
  }
}
