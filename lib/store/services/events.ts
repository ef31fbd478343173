/** What has just happened in the store. Readers share one history, so a slow one costs nothing. */
import { randomBytes } from "node:crypto";
import { MiB } from "../../core/limits.ts";
import { isWithin, type TreePath } from "../../core/paths.ts";
import { Emitter } from "../base/coordination.ts";
import { type ChangedPaths, changedWithin } from "./changed_paths.ts";

/** The history is long enough to bridge a lost connection during a busy backup. */
export const MAX_EVENTS = 1000;
const MAX_HISTORY_CHARACTERS = 2 * MiB;

export interface StoreEvent {
  type: "commit" | "point" | "tier" | "prune" | "alert";
  /** A path, for an event that only those who reach it may see. Otherwise each sees their part. */
  about: TreePath | ChangedPaths;
  /** Must hold nothing that is secret from anyone who sees a part. */
  data: object;
}

/** An event as one reader sees it. `reset` stands for any that can no longer be told. */
export interface SeenEvent {
  type: StoreEvent["type"] | "reset";
  data: object;
  position: number;
}

export class Events {
  /** The history ends with the process, so an id from another run must not pass for one of ours. */
  readonly #run = randomBytes(6).toString("hex");
  readonly #history: (StoreEvent & { position: number; characters: number })[] = [];
  /** There may be something new. */
  readonly changed = new Emitter();
  readonly #ending = new AbortController();
  #characters = 0;
  /** Positions are times, because a counter would tell how many events others had. */
  #newest = 0;
  /** Every event after this position is in the history. */
  #floor = 0;

  constructor(private readonly now: () => number) {}

  /** Aborts when readers must go. */
  get ended(): AbortSignal {
    return this.#ending.signal;
  }

  end(): void {
    this.#ending.abort();
  }

  publish(event: StoreEvent): void {
    const characters = JSON.stringify(event).length;
    this.#history.push({ ...event, position: this.#advance(), characters });
    this.#characters += characters;
    while (this.#history.length > MAX_EVENTS || this.#characters > MAX_HISTORY_CHARACTERS) {
      this.#dropOldest();
    }
    this.changed.emit();
  }

  /** Empties the history. Readers that have seen all of it do not notice. */
  forget(): void {
    while (this.#history.length > 0) this.#dropOldest();
  }

  /** For a change that cannot be described: every reader gets `reset`. */
  reset(): void {
    this.forget();
    this.#floor = this.#advance();
    this.changed.emit();
  }

  /** The position after all events so far, and before any to come. */
  present(): number {
    return this.#newest = Math.max(this.#newest, Math.floor(this.now()));
  }

  /** The first event after a position that concerns a subtree. */
  next(after: number, scope: TreePath): SeenEvent | undefined {
    if (after < this.#floor) return { type: "reset", data: {}, position: this.present() };
    const first = this.#history.findLastIndex(({ position }) => position <= after) + 1;
    for (const { type, about, data, position } of this.#history.slice(first)) {
      const part = typeof about === "string"
        ? isWithin(about, scope) && {}
        : changedWithin(about, scope);
      if (part) return { type, data: { ...data, ...part }, position };
    }
    return undefined;
  }

  idOf(position: number): string {
    return `${this.#run}-${position}`;
  }

  /** An id that this run has not given out lies before the history, and so leads to `reset`. */
  positionOf(id: string): number {
    const [, run, digits] = /^(\w+)-(\d+)$/.exec(id) ?? [];
    return run === this.#run && Number(digits) <= this.#newest ? Number(digits) : -1;
  }

  #advance(): number {
    return this.#newest = Math.max(this.#newest + 1, Math.floor(this.now()));
  }

  #dropOldest(): void {
    const { position, characters } = this.#history.shift()!;
    this.#floor = position;
    this.#characters -= characters;
  }
}
