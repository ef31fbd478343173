/** Moments as Larder prints them. `typed_times.ts` reads each form back as the moment it stood for. */
import { DAY, MINUTE } from "./limits.ts";

/** For JSON, and for the server's messages, which do not know their reader's zone. */
export function isoTime(moment: number): string {
  return new Date(moment).toISOString();
}

/** Minutes east of UTC. */
function offsetAt(moment: number): number {
  return -Math.round(new Date(moment).getTimezoneOffset());
}

function wallClock(moment: number): string {
  return isoTime(moment + offsetAt(moment) * MINUTE).slice(0, -1);
}

function offsetText(moment: number): string {
  const offset = offsetAt(moment);
  return (offset < 0 ? "-" : "+") + isoTime(Math.abs(offset) * MINUTE).slice(11, 16);
}

/** Whether clocks are put back over it, so that they show its time twice. */
function isRepeated(moment: number): boolean {
  return [moment - DAY, moment + DAY].some((near) => {
    const other = moment + (offsetAt(moment) - offsetAt(near)) * MINUTE;
    return other !== moment && offsetAt(other) === offsetAt(near);
  });
}

/**
 * `2026-03-14 15:30:00` in this machine's zone, with the offset where that alone could be two
 * moments. `exact` adds the milliseconds.
 */
export function formatLocalTime(time: number | string, { exact = false } = {}): string {
  const moment = new Date(time).getTime();
  const clock = wallClock(moment).replace("T", " ").slice(0, exact ? undefined : -4);
  return isRepeated(moment) ? clock + offsetText(moment) : clock;
}

/** `2026-03-14T15:30:00.250+01:00`: local, but one word that means the same on any computer. */
export function formatZonedTime(time: number | string): string {
  const moment = new Date(time).getTime();
  return wallClock(moment) + (offsetAt(moment) === 0 ? "Z" : offsetText(moment));
}

/** A name in quotes, or else a result of `isoTime` that is a word of its own and no path. */
const NAME_OR_TIME =
  /"[^"]*"|(?<= )'[^']*'|(?<= )(?<!(?:restore|--) )(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z)(?![\w/-])/g;

/** Puts the times in a message into this machine's zone. Commands in it still work. */
export function withLocalTimes(message: string): string {
  return message.replace(
    NAME_OR_TIME,
    (found, time) => time && !Number.isNaN(Date.parse(time)) ? formatZonedTime(time) : found,
  );
}
