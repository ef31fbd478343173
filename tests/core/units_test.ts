import assert from "node:assert/strict";
import { formatLocalTime } from "../../lib/core/times.ts";
import { parseTime } from "../../lib/core/typed_times.ts";
import { formatDuration, formatSize, parseDuration, parseSize } from "../../lib/core/units.ts";

const NOW = Date.UTC(2026, 2, 14, 12);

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
  });
});

Deno.test("a duration is never guessed", () => {
  assertRefuses(parseDuration, ["", "10", "s", "-1s", "1h30", "3x", "1,5h", "1e3s", "1M", "9999y"]);
});

Deno.test("sizes are powers of 1024 however they are spelled", () => {
  assertReads(parseSize, {
    "1": 1,
    "500K": 512_000,
    "5 mb": 5_242_880,
    "2GiB": 2 ** 31,
    "0.5T": 2 ** 39,
  });
  assertRefuses(parseSize, ["", "0", "-1K", "K", "1X", "1,5M", "0.1", "9P"]);
});

Deno.test("a time may have a zone, be local, or count back from now", () => {
  assertReads((text) => parseTime(text, NOW), {
    "now": NOW,
    "2h ago": Date.UTC(2026, 2, 14, 10),
    "2026-03-14T15:30:00.123Z": Date.UTC(2026, 2, 14, 15, 30, 0, 123),
    "2026-03-14T15:30+02:00": Date.UTC(2026, 2, 14, 13, 30),
    "2026-03-14 15:30:00 -0530": Date.UTC(2026, 2, 14, 21),
    "2026-03-14T15:30:00,5+02": Date.UTC(2026, 2, 14, 13, 30, 0, 500),
    "2026-03-14 15:30": new Date(2026, 2, 14, 15, 30).getTime(),
  });
});

Deno.test("a date alone means the end of that local day", () => {
  assert.equal(parseTime("2024-02-29", NOW), new Date(2024, 2, 1).getTime() - 1);
});

Deno.test("a time that does not exist or is ambiguous is refused", () => {
  assertRefuses((text) => parseTime(text, NOW), [
    "",
    "ago",
    "2 ago",
    "2026",
    "03/04/2026",
    "2026-02-30",
    "2026-13-01",
    "2026-03-14 25:00",
  ]);
});

Deno.test("times, sizes and durations are shown in short forms", () => {
  assert.equal(formatLocalTime(new Date(2026, 6, 4, 5, 6, 7).getTime()), "2026-07-04 05:06:07");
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
