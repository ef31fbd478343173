/** Waits that end at Ctrl-C, by throwing the signal's reason. */
import { pause, yieldIfDue } from "../../core/scheduling.ts";

/** For long loops: lets timers and sockets run if they are due. */
export async function yieldOrAbort(signal: AbortSignal): Promise<void> {
  await yieldIfDue();
  signal.throwIfAborted();
}

export async function pauseOrAbort(ms: number, signal: AbortSignal): Promise<void> {
  await pause(ms, signal);
  signal.throwIfAborted();
}

/** Only stops waiting. A call on a pipe cannot be cancelled, and may never end. */
export function abortable<Result>(call: Promise<Result>, signal: AbortSignal): Promise<Result> {
  return new Promise((resolve, reject) => {
    const stop = (): void => reject(signal.reason);
    if (signal.aborted) stop();
    signal.addEventListener("abort", stop);
    call.then(resolve, reject).finally(() => signal.removeEventListener("abort", stop));
  });
}
