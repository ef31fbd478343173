/**
 * A record's stamp is a counter, which alone gives the order. The time that people see is a label
 * on it: the stamp less an offset, which is 0 unless the clock has been wrong. So a label can be
 * corrected without touching what it labels. journal/clock.ts decides when.
 */

import { isoTime } from "../../core/times.ts";

/** From this stamp up to the next span, the time is the stamp less this offset. */
export type LabelSpan = [from: number, offset: number];

export class TimeLabels {
  constructor(readonly spans: LabelSpan[] = []) {}

  /** That of the records to come. */
  get offset(): number {
    return this.spans.at(-1)?.[1] ?? 0;
  }

  /** It never falls as the stamp rises, and differs for any two versions or restore points. */
  timeOf(stamp: number): number {
    const at = this.spans.findLastIndex(([from]) => from <= stamp);
    const [nextFrom, nextOffset] = this.spans[at + 1] ?? [Infinity, 0];
    return Math.min(stamp - (this.spans[at]?.[1] ?? 0), nextFrom - nextOffset - 1);
  }

  iso(stamp: number): string {
    return isoTime(this.timeOf(stamp));
  }

  /** The stamp up to which records are not later than a time. */
  stampAt(time: number): number {
    const at = this.spans.findLastIndex(([from, offset]) => from - offset <= time);
    return Math.min(time + (this.spans[at]?.[1] ?? 0), (this.spans[at + 1]?.[0] ?? Infinity) - 1);
  }

  /** Shifts all from a stamp on. No version or restore point may lie in the time that it goes back. */
  moved(first: number, ms: number): TimeLabels {
    const time = this.timeOf(first) + ms;
    return new TimeLabels([
      ...this.spans.filter(([from, offset]) => from < first && from - offset < time),
      [first, first - time],
      ...this.spans.filter(([from]) => from > first).map((
        [from, by],
      ): LabelSpan => [from, by - ms]),
    ]);
  }
}
