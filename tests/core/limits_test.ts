import assert from "node:assert/strict";
import * as limits from "../../lib/core/limits.ts";

const { KiB, MiB, SECOND, MINUTE, DAY } = limits;
const UNITS: Record<string, number> = { KiB, MiB, s: SECOND, min: MINUTE, days: DAY };

Deno.test("the reference lists every limit with the value that it has", () => {
  const reference = Deno.readTextFileSync(new URL("../../docs/reference.md", import.meta.url));
  const rows = reference.matchAll(/^\|[^|]+\| ([\d,]+) ?(\w*) *\| `([A-Z_]+)` +\|/gm);
  const listed = new Map([...rows].map(([, number, unit, name]) => {
    return [name, Number(number.replaceAll(",", "")) * (UNITS[unit] ?? 1)];
  }));
  const bounds = Object.entries(limits)
    .filter(([name]) => listed.has(name) || /^MAX_|_(IDLE|WAIT)_MS$/.test(name));
  assert.deepEqual(listed, new Map(bounds));
});
