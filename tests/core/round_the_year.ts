/** Prints and reads back moments all through a year, in this process's zone. Counts the repeated ones. */
import assert from "node:assert/strict";
import { formatLocalTime, formatZonedTime, isoTime, withLocalTimes } from "../../lib/core/times.ts";
import { parseTime } from "../../lib/core/typed_times.ts";

let repeated = 0;
for (let moment = Date.UTC(2026, 0) + 250; moment < Date.UTC(2027, 0); moment += 1_200_000) {
  const shown = formatLocalTime(moment);
  if (shown.length > 19) repeated++;
  assert.equal(shown.slice(11, 19), new Date(moment).toTimeString().slice(0, 8));
  assert.equal(parseTime(shown, 0), moment + 749, shown);
  assert.equal(parseTime(formatLocalTime(moment, { exact: true }), 0), moment, shown);
  assert.equal(Date.parse(formatZonedTime(moment)), moment, shown);
  assert.equal(withLocalTimes(`at ${isoTime(moment)}.`), `at ${formatZonedTime(moment)}.`);
}
console.log(repeated);
