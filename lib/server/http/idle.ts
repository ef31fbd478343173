/** Gives up on a peer that stops sending or stops reading, so that its place comes free. */
import { LarderError } from "../../core/errors.ts";
import { formatDuration } from "../../core/units.ts";

/**
 * Runs `read`, but throws `timeout` once it has not called `moved` for `idleMs`. A read cannot be
 * called off, so `moved` throws from then on, which ends a reader that wakes up late.
 */
export async function unlessIdle<Result>(
  idleMs: number,
  read: (moved: () => void) => Promise<Result>,
): Promise<Result> {
  const { promise, resolve, reject } = Promise.withResolvers<Result>();
  let timeout: LarderError | undefined;
  // A body moves thousands of times a second, which is too often to set a timer anew.
  let movedAt = performance.now();
  const look = (): void => {
    const left = movedAt + idleMs - performance.now();
    if (left > 0) timer = setTimeout(look, left);
    else reject(timeout = bodyStalled(idleMs));
  };
  let timer = setTimeout(look, idleMs);
  const moved = (): void => {
    if (timeout) throw timeout;
    movedAt = performance.now();
  };
  try {
    read(moved).then(resolve, reject);
    return await promise;
  } finally {
    clearTimeout(timer);
  }
}

function bodyStalled(idleMs: number): LarderError {
  return new LarderError(
    "timeout",
    `The request's body stopped arriving for longer than the limit of ${formatDuration(idleMs)}.`,
    "Check the connection, and send it again.",
  );
}

/** The same body, broken off if nobody reads it for `idleMs`. However it ends, `held` is disposed. */
export function whileRead(
  body: ReadableStream<Uint8Array>,
  idleMs: number,
  held: Disposable,
): ReadableStream<Uint8Array> {
  const reader = body.getReader();
  let timer: ReturnType<typeof setTimeout> | undefined;
  let hasEnded = false;
  const end = async (): Promise<void> => {
    hasEnded = true;
    clearTimeout(timer);
    await reader.cancel().catch(() => {});
    held[Symbol.dispose]();
  };
  const awaitReader = (controller: ReadableStreamDefaultController): void => {
    timer = setTimeout(() => {
      controller.error(new Error(`nobody read it for ${formatDuration(idleMs)}`));
      end();
    }, idleMs);
    Deno.unrefTimer(timer);
  };
  return new ReadableStream({
    start: awaitReader,
    async pull(controller) {
      clearTimeout(timer);
      const { value, done } = await reader.read().catch(async (error) => {
        await end();
        throw error;
      });
      if (hasEnded) return;
      if (done) {
        controller.close();
        return end();
      }
      awaitReader(controller);
      controller.enqueue(value);
    },
    cancel: end,
  }, { highWaterMark: 0 });
}
