/** The runtime allocates for every read of a body, and under load collects that far too late. */
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { MiB } from "../../core/limits.ts";

/** A server that is smaller than this is left alone, so ordinary use pays nothing. */
const CALM_BYTES = 192 * MiB;
/** Growth that is worth the pause of a collection. */
const GROWTH_BYTES = 24 * MiB;
const LOOK_MS = 20;

let requests = 0;
let timer: ReturnType<typeof setInterval> | undefined;
let collect: (() => void) | undefined;
let lowest = 0;

/** Keeps garbage from piling up until it is disposed. */
export function watchGarbage(): Disposable {
  if (requests++ === 0) timer = setInterval(look, LOOK_MS);
  return { [Symbol.dispose]: () => void (--requests === 0 && clearInterval(timer)) };
}

function bytesInUse(): number {
  const heap = getHeapStatistics();
  return heap.used_heap_size + heap.external_memory;
}

function look(): void {
  const used = bytesInUse();
  lowest = Math.min(lowest, used);
  if (used < lowest + GROWTH_BYTES || Deno.memoryUsage().rss < CALM_BYTES) return;
  if (!collect) setFlagsFromString("--expose-gc");
  collect ??= runInNewContext("gc") as () => void;
  collect();
  lowest = bytesInUse();
}
