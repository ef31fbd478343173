/** Ways for tasks to share one event loop. */
import { setImmediate } from "node:timers";
import { SLICE_MS } from "./limits.ts";

/**
 * While anything is ready to run, the runtime looks at its sockets only once in so many turns of the
 * event loop: Tokio's `event_interval`. An empty turn takes microseconds, and a timer a millisecond.
 */
const TURNS_PER_LOOK = 61;

let sliceEnds = 0;
let look: Promise<void> | undefined;

/** Turns the event loop until it has looked at its sockets. All who wait share one such round. */
function lookAtSockets(): Promise<void> {
  return look ??= new Promise((resolve) => {
    let turns = 0;
    const turn = (): void => {
      if (++turns < TURNS_PER_LOOK) return void setImmediate(turn);
      look = undefined;
      resolve();
    };
    setImmediate(turn);
  });
}

/** Whether the running work has held the event loop for a whole slice. */
export function sliceIsOver(): boolean {
  return performance.now() >= sliceEnds;
}

/** Lets timers and sockets run, if they have waited for a slice. Call it inside long loops. */
export async function yieldIfDue(): Promise<void> {
  if (!sliceIsOver()) return;
  await lookAtSockets();
  sliceEnds = performance.now() + SLICE_MS;
}

/** Does work for each item, a slice at a time. `around` can wrap each slice in a transaction. */
export async function inSlices<Item>(
  items: Item[],
  work: (item: Item) => void,
  around: (slice: () => void) => void = (slice) => slice(),
): Promise<void> {
  for (let next = 0; next < items.length;) {
    await yieldIfDue();
    around(() => {
      do work(items[next++]); while (next < items.length && !sliceIsOver());
    });
  }
}

/** Runs tasks one at a time, in the order in which they were given. */
export class TaskQueue {
  #tail: Promise<unknown> = Promise.resolve();

  run<Result>(task: () => Result | Promise<Result>): Promise<Result> {
    const result = this.#tail.then(task);
    this.#tail = result.catch(() => {});
    return result;
  }
}

/** Marks a promise as one that is awaited later, so that failing early is no unhandled rejection. */
export function awaitedLater<Result>(promise: Promise<Result>): Promise<Result> {
  promise.catch(() => {});
  return promise;
}

/** Waits, but ends early and quietly if the signal aborts. */
export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const end = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
      resolve();
    };
    const timer = setTimeout(end, ms);
    signal?.addEventListener("abort", end);
  });
}

interface Holder {
  released: Promise<void>;
  onWanted?: () => void;
}

/** Lets one task at a time work on each thing. A wait has no limit: a commit may take minutes. */
export class Locks {
  readonly #holders = new Map<string, Holder>();

  isTaken(id: string): boolean {
    return this.#holders.has(id);
  }

  /** `onWanted` is called when another task starts to wait. */
  async take(ids: string[], onWanted?: () => void): Promise<Disposable> {
    const taken = new DisposableStack();
    // In one order for everybody, so that two tasks never wait for each other.
    for (const id of [...new Set(ids)].sort()) {
      for (let holder; (holder = this.#holders.get(id));) {
        holder.onWanted?.();
        await holder.released;
      }
      const { promise, resolve } = Promise.withResolvers<void>();
      this.#holders.set(id, { released: promise, onWanted });
      taken.defer(() => {
        this.#holders.delete(id);
        resolve();
      });
    }
    return taken;
  }
}
