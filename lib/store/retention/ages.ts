/** How old things are, for a clock that cannot be trusted. */
import { DAY } from "../../core/limits.ts";
import type { Database } from "../../system/sqlite.ts";

/** A longer span without any record may be a clock that jumped, so it counts as one day. */
export const MAX_QUIET_MS = 30 * DAY;

export type Gap = [from: number, to: number];

export function gapsOf(db: Database): Gap[] {
  return db.all<{ since: number; until: number }>("SELECT * FROM gaps ORDER BY since")
    .map(({ since, until }) => [since, until]);
}

/** Gives the moment that lies so many milliseconds of believable time before now. */
export function agoOf(db: Database, now: number): (ms: number) => number {
  const last = db.value<number>("SELECT time FROM ledger")!;
  const gaps = gapsOf(db);
  if (last > 0 && now - last > MAX_QUIET_MS) gaps.push([last, now]);
  return (ms) =>
    gaps.reduceRight(
      (moment, [from, to]) => moment < to - DAY ? moment - (to - DAY - from) : moment,
      Math.max(now, last) - ms,
    );
}
