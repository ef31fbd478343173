import { SLICE_MS } from "../../../lib/core/limits.ts";
import type { Chance } from "./chance.ts";

/** Never goes back, since `yieldIfDue` remembers the end of its slice from one seed to the next. */
let elapsed = 0;

/** Until it is disposed, the seed and not the machine's speed ends slices and short pauses. */
export function seededTime(chance: Chance): Disposable {
  const { setTimeout } = globalThis;
  const breathless = chance.pick([0, 5, 30]);
  elapsed = Math.max(elapsed, Math.ceil(performance.now())) + SLICE_MS;
  performance.now = () => elapsed += chance.percent(breathless) ? SLICE_MS : 0;
  globalThis.setTimeout = (ring, ms, ...rest) => {
    // `lru-cache` keeps a reading of the clock for one millisecond.
    if (ms > 1) return setTimeout(ring, ms, ...rest);
    chance.delay().then(ring);
    return 0;
  };
  return {
    [Symbol.dispose]() {
      delete performance.now;
      globalThis.setTimeout = setTimeout;
    },
  };
}
