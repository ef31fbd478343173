/**
 * Keeps the labels of stamps true to a clock that may be wrong. When the clock shows an earlier time
 * than the last record, it is believed: the records since it jumped ahead are moved back. But it may
 * be wrong now and have been right then. So the old labels stay as an alternative, and return if
 * the clock jumps forward again by about as much. Pruning keeps what any of them would keep.
 *
 * What was recorded under a wrong clock gets the latest time that it can have had. So a moment never
 * shows a state that came after it, and nothing is pruned too early.
 */

import { SECOND } from "../../core/limits.ts";
import { type LabelSpan, TimeLabels } from "../base/time_labels.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { History } from "../catalog/history.ts";
import type { ClockState } from "../formats/journal_records.ts";

/** A smaller step back only makes the next stamps follow each other closely. */
const TOLERANCE_MS = 5 * SECOND;
/** No Larder ran before this, so such a clock is simply not set, and is not believed. */
const EARLIEST_TIME = Date.UTC(2025, 0, 1);
const MAX_ALTERNATIVES = 4;

interface Reading {
  /** The stamp of the last record. */
  last: number;
  now: number;
  /** How much time is known to have passed since that record. */
  witnessedMs: number;
}

/** The labels that fit the clock, if today's do not. */
export function correctedClock(
  catalog: Pick<Catalog, "position" | "clockState" | "history">,
  now: number,
  witnessedMs: number,
): ClockState | undefined {
  const reading = { last: catalog.position().time, now, witnessedMs: Math.floor(witnessedMs) };
  if (reading.last === 0) return undefined;
  const state = catalog.clockState();
  const { spans, alternatives, unsetSince } = state;
  if (now < EARLIEST_TIME) {
    return unsetSince === undefined ? { ...state, unsetSince: reading.last + 1 } : undefined;
  }
  const returned = unsetSince === undefined
    ? returnToAlternative(state, reading)
    : { spans: caughtUp(spans, unsetSince, reading), alternatives };
  return movedBack(returned ?? state, reading, catalog.history) ?? returned;
}

/** The time since the last record that neither these labels nor this process can account for. */
function unexplained(spans: LabelSpan[], { last, now, witnessedMs }: Reading): number {
  return now - new TimeLabels(spans).timeOf(last) - witnessedMs;
}

/** Moves the records from a stamp on up to the present. */
function caughtUp(spans: LabelSpan[], since: number, reading: Reading): LabelSpan[] {
  return new TimeLabels(spans).moved(since, Math.max(0, unexplained(spans, reading) - 1)).spans;
}

function movedBack(
  { spans, alternatives }: ClockState,
  { last, now }: Reading,
  history: History,
): ClockState | undefined {
  const labels = new TimeLabels(spans);
  const step = labels.timeOf(last) - now + 1;
  if (step <= TOLERANCE_MS) return undefined;
  // A clock that jumped ahead by this step left a gap at least as long.
  let first = last;
  while (true) {
    const earlier = history.firstStampAfter(labels.stampAt(labels.timeOf(first) - step - 1));
    if (earlier === undefined || earlier >= first) break;
    first = earlier;
  }
  const before = history.lastStampBefore(first);
  const slack = before === undefined
    ? Number.MAX_SAFE_INTEGER
    : labels.timeOf(first) - labels.timeOf(before) - step;
  const open = alternatives.filter(({ until }) => until >= last);
  return {
    spans: labels.moved(first, -step).spans,
    alternatives: [...open, { spans, since: last + 1, until: last + step, slack }].slice(
      -MAX_ALTERNATIVES,
    ),
  };
}

/**
 * An alternative wins if it leaves less time unexplained than today's labels. After a jump forward
 * the server may just have been off. Then it must also leave less than its `slack`, which is what
 * today's left unexplained when they replaced it.
 */
function returnToAlternative(
  { spans, alternatives }: ClockState,
  reading: Reading,
): ClockState | undefined {
  const { last } = reading;
  const current = unexplained(spans, reading);
  const open = alternatives.filter(({ until }) => until >= last);
  const [best] = open.map((each) => ({ each, own: unexplained(each.spans, reading) }))
    .filter(({ each, own }) => {
      const mayOverlap = Math.max(TOLERANCE_MS, Math.abs(own - current) / 10);
      const isCloser = own >= -mayOverlap && Math.abs(own) + TOLERANCE_MS < Math.abs(current);
      return isCloser && (current < 0 || own < each.slack);
    }).sort((a, b) => Math.abs(a.own) - Math.abs(b.own));
  if (!best) return undefined;
  const { each, own } = best;
  const old = {
    spans,
    since: last + 1,
    until: last + Math.abs(own - current),
    slack: Math.abs(own),
  };
  return {
    spans: caughtUp(each.spans, each.since, reading),
    alternatives: [...open.filter((other) => other !== each), old],
  };
}
