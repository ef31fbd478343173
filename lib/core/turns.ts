/** Ways for tasks to share one event loop. */
import { setImmediate } from "node:timers/promises";
import { SLICE_MS } from "./limits.ts";

let sliceEnds = 0;

/** Whether the running work has held the event loop for a whole slice. */
export function isOutOfBreath(): boolean {
  return performance.now() >= sliceEnds;
}

/** Lets timers and sockets run, if they have waited for a slice. Call it inside long loops. */
export async function breathe(): Promise<void> {
  if (!isOutOfBreath()) return;
  await setImmediate();
  sliceEnds = performance.now() + SLICE_MS;
}

/** Does work for each item, a slice at a time. `around` can wrap each slice in a transaction. */
export async function inSlices<Item>(
  items: Item[],
  work: (item: Item) => void,
  around: (slice: () => void) => void = (slice) => slice(),
): Promise<void> {
  for (let next = 0; next < items.length;) {
    await breathe();
    around(() => {
      do work(items[next++]); while (next < items.length && !isOutOfBreath());
    });
  }
}

/** Runs tasks one at a time, in the order in which they were given. */
export class Serial {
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
