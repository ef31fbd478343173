/**
 * Keeping the state before a loss is cheap, so pruning does it for losses far too small or slow for
 * an alert. It holds at most two restore points for each week, and each for `HOLD_MS`. The state
 * before each restore in place is held as long, since its user was promised an undo.
 */

import { DAY, MINUTE } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { type Losses, lossesAfter } from "./losses.ts";

export const HOLD_MS = 30 * DAY;
const WEEK = 7 * DAY;
/** A state this new was replaced under the eyes of whoever prunes it. */
const JUST_NOW_MS = 30 * MINUTE;

/** Whether a loss is worth a hold. */
export type HoldRule = (losses: Pick<Losses, "lost" | "files" | "point">) => boolean;

/** Nobody watches the daily prune, so it holds for the least. */
export const DAILY_HOLDS: HoldRule = ({ lost, files }) => lost > 0 && lost >= files / 20;

/** The command may come from a timer too, and must not wear a folder away bit by bit. */
export function holdsByHand(ago: (ms: number) => number): HoldRule {
  const justNow = ago(JUST_NOW_MS);
  return ({ lost, files, point }) =>
    point < justNow
      ? lost >= 3 && lost >= files / 20
      : lost >= 5 && lost >= files / (lost >= 25 ? 8 : 4);
}

/** The points to hold, each with the first loss after it. Losses up to the stamp `from` are too old. */
export async function holdsOf(
  catalog: Catalog,
  folder: TreePath,
  rule: HoldRule,
  from: number,
  stopped: AbortSignal,
): Promise<Map<number, number>> {
  const rows = catalog.points.after(folder, -Infinity);
  // Pruning the versions in between makes a loss look later, so the first finding stands.
  const heldSince = new Map(rows.map(({ time, held_since }) => [time, held_since]));
  const worthy = (await lossesAfter(catalog, folder, from, stopped))
    .map((each) => ({ ...each, began: heldSince.get(each.point) ?? each.began }))
    .filter((each) => rule(each) && each.began > from);
  const weeks = Map.groupBy(worthy, ({ began }) => Math.floor(catalog.labels.timeOf(began) / WEEK));
  // The first too, since whoever makes the losses can also make a later, larger one of junk.
  const chosen = weeks.values().flatMap((
    week,
  ) => [week[0], week.reduce((a, b) => b.lost > a.lost ? b : a)]);
  const waysBack = rows.filter(({ time, held_since }) => held_since === time && time > from);
  return new Map([
    ...chosen.map(({ point, began }) => [point, began] as const),
    ...waysBack.map(({ time }) => [time, time] as const),
  ]);
}
