/** What keeps a scrub from being noticed, and from costing much. */
import { DAY, HOUR, MiB, SECOND } from "../../core/limits.ts";
import { pause } from "../../core/scheduling.ts";
import type { Runtime } from "../base/jobs.ts";
import type { Catalog } from "../catalog/catalog.ts";

/** From the end of one scrub to the start of the next. */
export const SCRUB_EVERY_MS = 7 * DAY;
/** Slow enough that nobody notices, and still some 700 GiB a day. */
const SCRUB_BYTES_PER_SECOND = 8 * MiB;

export type Pace = (size: number) => Promise<void>;

export function newPace(stopped: AbortSignal): Pace {
  let owedMs = 0;
  return async (size) => {
    owedMs += size * SECOND / SCRUB_BYTES_PER_SECOND;
    if (owedMs < SECOND) return;
    await pause(owedMs, stopped);
    owedMs = 0;
  };
}

/** Waits until a bucket's budget has grown by an object since the last one, across restarts. */
export async function waitForBudget(
  { catalog: { marks }, now, stopped }: Pick<Runtime, "now" | "stopped"> & { catalog: Catalog },
  mark: string,
  bytesPerDay: number | undefined,
  size: number,
): Promise<void> {
  if (bytesPerDay === undefined) return;
  // The end of a pack is fetched a second time, for its index.
  const wait = (size + Math.min(size, MiB)) * DAY / bytesPerDay;
  const due = (marks.past(mark, now()) ?? 0) + wait;
  while (now() < due && due - now() <= wait) {
    await pause(Math.min(due - now(), HOUR), stopped);
    stopped.throwIfAborted();
  }
  marks.set(mark, now());
}
