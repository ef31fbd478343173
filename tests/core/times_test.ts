import assert from "node:assert/strict";
import { withLocalTimes } from "../../lib/core/times.ts";
import { parseTime, parseTimeSpan } from "../../lib/core/typed_times.ts";
import { Running } from "../support/running.ts";
import { Scratch } from "../support/scratch.ts";

/** A Thursday. */
const NOW = new Date(2026, 11, 24, 12, 34, 56, 789).getTime();
const local = (text) => new Date(text).getTime();

function assertReads(cases) {
  for (const [text, expected] of Object.entries(cases)) {
    assert.equal(
      new Date(parseTime(text, NOW)).toISOString(),
      new Date(expected).toISOString(),
      text,
    );
  }
}

Deno.test("a time means the end of its last unit", () => {
  assertReads({
    "2024-02-29": "2024-02-29T23:59:59.999",
    "2026-03-14 15:30": "2026-03-14T15:30:59.999",
    "2026-03-14T15:30+02:00": "2026-03-14T13:30:59.999Z",
    "2026-03-14 15:30:00 -0530": "2026-03-14T21:00:00.999Z",
    "2026-03-14T15:30:00,5+02": "2026-03-14T13:30:00.500Z",
    "2026-03-14T15:30:00.123Z": "2026-03-14T15:30:00.123Z",
    "November": "2026-11-30T23:59:59.999",
  });
  assert.equal(parseTimeSpan("yesterday", NOW).first, local("2026-12-23T00:00"));
});

Deno.test("everyday words are read, and always as the past", () => {
  assertReads({
    "now": NOW,
    "2 Hours ago": NOW - 7_200_000,
    "an hour ago": NOW - 3_600_000,
    "two days ago": "2026-12-22T12:34:56.789",
    "Yesterday": "2026-12-23T23:59:59.999",
    "yesterday at 3pm": "2026-12-23T15:00:59.999",
    "last night": "2026-12-23T20:00:59.999",
    "today": "2026-12-24T23:59:59.999",
    "monday": "2026-12-21T23:59:59.999",
    "thursday": "2026-12-17T23:59:59.999",
    "friday 9:15": "2026-12-18T09:15:59.999",
    "this monday": "2026-12-21T23:59:59.999",
    "monday last week": "2026-12-14T23:59:59.999",
    "friday last week": "2026-12-18T23:59:59.999",
    "last week": "2026-12-17T23:59:59.999",
    "last month": "2026-11-24T23:59:59.999",
    "9:00": "2026-12-24T09:00:59.999",
    "14:00": "2026-12-23T14:00:59.999",
    "Dec 30": "2025-12-30T23:59:59.999",
  });
});

Deno.test("dates are read as they are written in many countries, and as the pages show them", () => {
  assertReads({
    "2026-12-22 9:00": "2026-12-22T09:00:59.999",
    "22.12.2026": "2026-12-22T23:59:59.999",
    "3.4.26 10:59": "2026-04-03T10:59:59.999",
    "12/22/2026": "2026-12-22T23:59:59.999",
    "22/12/2026": "2026-12-22T23:59:59.999",
    "03/03/2026": "2026-03-03T23:59:59.999",
    "2026/03/04": "2026-03-04T23:59:59.999",
    "22 Dec 2026, 10:59:43": "2026-12-22T10:59:43.999",
    "22 Dec 2026, 10:59:43.050": "2026-12-22T10:59:43.050",
    "25 Oct 2026, 02:30:00 GMT+0100": "2026-10-25T01:30:00.999Z",
    "Dec 22, 2026, 10:59:43\u202fPM": "2026-12-22T22:59:43.999",
    "2026-12-22 10:59:43 UTC": "2026-12-22T10:59:43.999Z",
    "2026-12-22 10:59:43.007 UTC": "2026-12-22T10:59:43.007Z",
  });
});

Deno.test("a time that does not exist, is ambiguous or is only partly understood is refused", () => {
  const refused = ["", "ago", "2 ago", "2h", "2026", "2026-02-30", "30.02.2026", "12.22.2026"];
  refused.push(
    "2026-13-01",
    "2026-03-14 25:00",
    "yesterday or so",
    "monday to friday",
    "x".repeat(9999),
  );
  for (const text of refused) assert.throws(() => parseTime(text, NOW), { code: "usage" }, text);
  for (const text of ["03/04/2026", "3-4-26 10:00", "3/4", "1M ago"]) {
    assert.throws(() => parseTime(text, NOW), { message: /ambiguous/ }, text);
  }
});

Deno.test("names and paths that look like times stay as they are in a message", () => {
  const time = "2026-03-14T15:30:00.000Z";
  const message = `"a ${time} b" is gone: larder restore ${time} 'x ${time} y' pc/${time}`;
  assert.equal(withLocalTimes(message), message);
});

Deno.test("every printed time selects its moment, in any zone and season", async () => {
  using scratch = new Scratch();
  const zones = ["Europe/Berlin", "America/St_Johns", "Australia/Lord_Howe", "America/Santiago"];
  await Promise.all(zones.map(async (TZ) => {
    const { code, stdout, stderr } = await Running
      .script(scratch, "tests/core/round_the_year.ts", [], { env: { TZ } }).finished();
    assert.equal(code, 0, stderr);
    assert.ok(Number(stdout) >= 2, `${TZ} had no repeated time.`);
  }));
});
