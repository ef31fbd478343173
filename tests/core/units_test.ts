import assert from "node:assert/strict";
import { parsePolicy, policyInWords, policyProblem } from "../../lib/core/policy.ts";
import {
  formatDuration,
  formatSize,
  parseDuration,
  parseRate,
  parseSize,
} from "../../lib/core/units.ts";

function assertReads(parse: (text: string) => number, cases: Record<string, number>): void {
  for (const [text, value] of Object.entries(cases)) assert.equal(parse(text), value, text);
}

function assertRefuses(parse: (text: string) => number, texts: string[]): void {
  for (const text of texts) assert.throws(() => parse(text), { code: "usage" }, text);
}

Deno.test("durations are read with their units, alone or added up", () => {
  assertReads(parseDuration, {
    "0": 0,
    "250ms": 250,
    "1.5s": 1500,
    "10m": 600_000,
    "1h30m": 5_400_000,
    " 7 days ": 604_800_000,
    "1mo": 2_592_000_000,
    "1H": 3_600_000,
    "7D": 604_800_000,
    "10 Minutes": 600_000,
    "2 hrs": 7_200_000,
    "1,5h": 5_400_000,
    "1H30M": 5_400_000,
    "1 hour and 30 minutes": 5_400_000,
  });
});

Deno.test("a duration is never guessed", () => {
  assertRefuses(parseDuration, [
    "",
    "10",
    "s",
    "-1s",
    "1h30",
    "3x",
    "1,5,5h",
    "1e3s",
    "1M",
    "9999y",
  ]);
});

Deno.test("sizes are powers of 1024 however they are spelled", () => {
  assertReads(parseSize, {
    "1": 1,
    "500K": 512_000,
    "5 mb": 5_242_880,
    "2GiB": 2 ** 31,
    "0.5T": 2 ** 39,
    "1,5G": 1.5 * 2 ** 30,
    "1,048,576": 2 ** 20,
    "3 megabytes": 3 * 2 ** 20,
  });
  assertRefuses(parseSize, ["", "0", "-1K", "K", "1X", "1,5,5M", "5MB/s", "0.1", "9P"]);
});

Deno.test("a rate may be in bytes or in bits a second", () => {
  assertReads(parseRate, {
    "500K": 512_000,
    "5MB/s": 5_242_880,
    "5 MiB/sec": 5_242_880,
    "5MBps": 5_242_880,
    "10Mbit": 1_250_000,
    "10 Mbit/s": 1_250_000,
    "100mbps": 12_500_000,
    "8Kibit": 1024,
  });
  assertRefuses(parseRate, ["", "fast", "5M/h", "0Mbit"]);
});

Deno.test("what could mean two things is refused with both readings", () => {
  for (
    const [parse, text, hint] of [
      [parseDuration, "1M", /1mo for months, or 1m for minutes/],
      [parseDuration, "1y 6M", /6mo/],
      [parseDuration, "1,500s", /1500 or 1\.5/],
      [parseSize, "1,500M", /1500 or 1\.5/],
      [parseRate, "10Mb/s", /10MB\/s for bytes, or 10Mbit\/s for bits/],
    ]
  ) assert.throws(() => parse(text), { code: "usage", message: /ambiguous/, hint }, text);
});

Deno.test("a rule that reaches less than its own period is refused, with what was likely meant", () => {
  for (
    const [text, hint] of Object.entries({
      "all=7d,monthly=12m": /monthly=12mo\?/,
      "daily=3m": /daily=3mo\?/,
      "yearly=5d": /yearly=5y\?/,
      "weekly=4d": /weekly=4w\?/,
      "hourly=0": /at least 1h/,
    })
  ) {
    assert.throws(() => parsePolicy(text), { code: "usage", hint }, text);
    assert.match(policyProblem(text).hint, hint);
  }
  assert.throws(() => parsePolicy("daily=7"), { hint: /daily=7d\?/ });
  assert.throws(() => parsePolicy("daily=7d,monthly=12"), { hint: /monthly=12mo\?/ });
  assertRefuses(parsePolicy, [
    "",
    "7d",
    "daily=7d,daily=8d",
    "daily=7d,",
    "monthly=12M",
    "dayly=7d",
  ]);
});

Deno.test("a policy is read in any case and spacing, and said back in words", () => {
  const day = 86_400_000;
  assert.deepEqual(parsePolicy("All=1,5 Days; daily = 30D weekly=Forever, monthly=4w"), {
    all: 1.5 * day,
    daily: 30 * day,
    weekly: Infinity,
    monthly: 28 * day,
  });
  assert.equal(
    policyInWords("all=90m,daily=4w,yearly=forever"),
    "every state for 90 minutes, the last state of each day for 28 days, " +
      "and the last state of each year for ever",
  );
});

Deno.test("sizes and durations are shown in short forms", () => {
  assert.deepEqual([0, 1023, 1536, 2 ** 31].map(formatSize), [
    "0 B",
    "1023 B",
    "1.5 KiB",
    "2.0 GiB",
  ]);
  assert.deepEqual([1500, 90_000, 600_000, 10_800_000, 259_200_000].map(formatDuration), [
    "1.5 s",
    "90 s",
    "10 min",
    "3 h",
    "3 days",
  ]);
});
