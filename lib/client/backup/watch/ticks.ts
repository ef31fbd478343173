/** One timer for all that a running client looks over now and then, so that it wakes as seldom. */
import { abortable } from "../../fs/abort.ts";

const TICK_MS = 250;

const listeners = new Set<() => void>();
let timer: ReturnType<typeof setInterval> | undefined;

export function onTick(listener: () => void): Disposable {
  listeners.add(listener);
  timer ??= setInterval(() => [...listeners].forEach((each) => each()), TICK_MS);
  return {
    [Symbol.dispose]() {
      listeners.delete(listener);
      if (listeners.size > 0) return;
      clearInterval(timer);
      timer = undefined;
    },
  };
}

/** Waits for a tick at which the condition holds. Throws the signal's reason. */
export async function untilTick(condition: () => boolean, signal: AbortSignal): Promise<void> {
  const { promise, resolve } = Promise.withResolvers<void>();
  using _ticks = onTick(() => condition() && resolve());
  await abortable(promise, signal);
}
