/** Which restore points to keep, as in `all=7d,daily=30d,weekly=1y`. */
import { LarderError } from "./errors.ts";
import { DAY, HOUR } from "./limits.ts";
import { quoted } from "./text.ts";
import { durationInWords, parseDuration } from "./units.ts";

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

/** What each rule's period is called, and the unit for it. A reach below `shortest` keeps nothing. */
const NAMES = {
  hourly: { period: "hour", unit: "h", shortest: HOUR },
  daily: { period: "day", unit: "d", shortest: DAY },
  weekly: { period: "week", unit: "w", shortest: 7 * DAY },
  monthly: { period: "month", unit: "mo", shortest: 28 * DAY },
  yearly: { period: "year", unit: "y", shortest: 360 * DAY },
};

interface TypedRule {
  rule: Rule;
  reach: string;
  ms: number;
}

export function parsePolicy(text: string): Policy {
  const problem = policyProblem(text);
  if (problem) throw problem;
  return Object.fromEntries(rulesOf(text).map(({ rule, ms }) => [rule, ms]));
}

/**
 * Why a policy that can be read cannot be what was meant, as with `monthly=12m`, which is 12 minutes.
 * Release 0.1 took such a one, so a server has to start with it. It throws for one that cannot be read.
 */
export function policyProblem(text: string): LarderError | undefined {
  for (const { rule, reach, ms } of rulesOf(text)) {
    if (rule === "all" || ms >= NAMES[rule].shortest) continue;
    const { period, unit } = NAMES[rule];
    const meant = /^[\d.]+\s*m$/.test(reach) ? "mo" : unit;
    const amount = Math.ceil(parseFloat(reach));
    return new LarderError(
      "usage",
      `The rule ${quoted(`${rule}=${reach}`)} reaches back ${durationInWords(ms)}, ` +
        `which is less than one ${period}.`,
      amount > 0 && parseDuration(amount + meant) >= NAMES[rule].shortest
        ? `Did you mean ${rule}=${amount}${meant}?`
        : `Give it at least 1${unit}, or leave it out.`,
    );
  }
}

function rulesOf(text: string): TypedRule[] {
  const rules: TypedRule[] = [];
  // A comma before a digit belongs to a duration.
  for (const term of text.trim().split(/\s*[,;](?!\s*\d)\s*|(?<![\s=])\s+(?=\w+\s*=)/)) {
    const [, name = "", reach] = /^(\w+)\s*=\s*(.+)$/s.exec(term) ?? [];
    const rule = name.toLowerCase() as Rule;
    if (!Object.hasOwn(PERIODS, rule) || rules.some((each) => each.rule === rule)) {
      throw new LarderError(
        "usage",
        `${quoted(text)} is not a policy: ${quoted(term)} is no rule, or repeats one.`,
        `Write it like all=7d,daily=30d,weekly=1y. The rules are ${
          Object.keys(PERIODS).join(", ")
        }.`,
      );
    }
    if (/^[1-9]\d*$/.test(reach)) {
      throw new LarderError(
        "usage",
        `The rule ${quoted(term)} has no unit. A rule says how far back it reaches, not how many.`,
        `Did you mean ${rule}=${reach}${rule === "all" ? "d" : NAMES[rule].unit}?`,
      );
    }
    rules.push({ rule, reach, ms: /^forever$/i.test(reach) ? Infinity : parseDuration(reach) });
  }
  return rules;
}

/** As in "every state for 7 days, and the last state of each week for 1 year". */
export function policyInWords(text: string): string {
  const words = rulesOf(text).map(({ rule, ms }) => {
    const what = rule === "all" ? "every state" : `the last state of each ${NAMES[rule].period}`;
    return `${what} for ${ms === Infinity ? "ever" : durationInWords(ms)}`;
  });
  return [words.slice(0, -1).join(", "), words.at(-1)].filter(Boolean).join(", and ");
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
