/** Which restore points to keep, as in `all=7d,daily=30d,weekly=1y`. */
import { LarderError } from "./errors.ts";
import { DAY, HOUR } from "./limits.ts";
import { quoted } from "./text.ts";
import { parseDuration } from "./units.ts";

const MONDAY = Date.UTC(1970, 0, 5);

/** For each rule, the start of the period that holds a moment, in UTC. */
const PERIODS = {
  all: (time: number) => time,
  hourly: (time: number) => time - time % HOUR,
  daily: (time: number) => time - time % DAY,
  weekly: (time: number) => time - (time - MONDAY) % (7 * DAY),
  monthly: (time: number) =>
    Date.UTC(new Date(time).getUTCFullYear(), new Date(time).getUTCMonth()),
  yearly: (time: number) => Date.UTC(new Date(time).getUTCFullYear(), 0),
};

type Rule = keyof typeof PERIODS;

/** For each rule, how far back it reaches, in milliseconds. */
export type Policy = Partial<Record<Rule, number>>;

export function parsePolicy(text: string): Policy {
  const policy: Policy = {};
  for (const term of text.split(",")) {
    const [, rule, reach] = /^\s*(\w+)\s*=\s*(.+?)\s*$/s.exec(term) ?? [];
    if (!Object.hasOwn(PERIODS, rule) || rule in policy) {
      throw new LarderError(
        "usage",
        `${quoted(text)} is not a policy: ${quoted(term)} is no rule, or repeats one.`,
        `Write it like all=7d,daily=30d,weekly=1y. The rules are ${
          Object.keys(PERIODS).join(", ")
        }.`,
      );
    }
    policy[rule as Rule] = reach === "forever" ? Infinity : parseDuration(reach);
  }
  return policy;
}

/** Whether a state that began at `from` and was replaced at `until` is to be kept. */
export type Keeps = (from: number, until: number) => boolean;

/**
 * A state is kept if it stood at the end of some period that a rule still reaches. Going by when it
 * was replaced, not when it began, keeps a state that stood for years until yesterday's mishap.
 * `ago` gives the moment that lies so many milliseconds back.
 */
export function keeperOf(policy: Policy, ago: (ms: number) => number): Keeps {
  const rules = Object.entries(policy)
    .map(([rule, reach]) => ({ startOf: PERIODS[rule as Rule], since: ago(reach) }));
  return (from, until) =>
    rules.some(({ startOf, since }) => startOf(until) > from && startOf(until) > since);
}
