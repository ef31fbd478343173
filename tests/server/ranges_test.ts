import assert from "node:assert/strict";
import { hasCode } from "../../lib/core/errors.ts";
import { MAX_RANGES } from "../../lib/core/limits.ts";
import { selectRanges } from "../../lib/server/http/ranges.ts";
import { fc, holds } from "../support/properties.ts";

const UNSATISFIABLE = { code: "range-not-satisfiable" };
const HUGE = "9".repeat(400);

function select(header: string, size: number): string | undefined {
  return selectRanges(header, size)?.map(({ start, end }) => `${start}-${end - 1}`).join(",");
}

Deno.test("ranges are cut to the file, keep their order, and are joined where they overlap", () => {
  const cases = {
    "bytes=0-499": "0-499",
    "bytes=9500-": "9500-9999",
    "bytes=-500": "9500-9999",
    "bytes=-20000": "0-9999",
    "bytes=9999-10000": "9999-9999",
    "bytes=0-0,-1": "0-0,9999-9999",
    "BYTES= 4500-5499 ,,\t0-999,": "4500-5499,0-999",
    "bytes=500-600,601-999": "500-600,601-999",
    "bytes=601-999,500-700,550-560": "500-999",
    "bytes=20000-,007-8": "7-8",
    [`bytes=1-${HUGE}`]: "1-9999",
    [`bytes=-${HUGE}`]: "0-9999",
  };
  for (const [header, expected] of Object.entries(cases)) {
    assert.equal(select(header, 10_000), expected, header);
  }
  assert.equal(select("bytes=-1", 2 ** 44), "17592186044415-17592186044415");
});

Deno.test("a malformed range, another unit or an empty file selects the whole file", () => {
  const specs = ["", ",", "-", "3", "3-1", "a-b", "1-2-3", "+1-2", "1e1-", "0-1,x", "0 - 1"];
  for (const spec of specs) assert.equal(select(`bytes=${spec}`, 5), undefined, spec);
  assert.equal(select("lines=0-1", 5), undefined);
  assert.equal(select("bytes=0-", 0), undefined);
  assert.equal(select("bytes=-1", 0), undefined);
});

Deno.test("ranges that all miss the file, or are too many, are refused", () => {
  for (const spec of ["5-", "5-9", "-0", "7-8,9-", `${HUGE}-`]) {
    assert.throws(() => select(`bytes=${spec}`, 5), UNSATISFIABLE, spec);
  }
  const specs = Array.from({ length: MAX_RANGES }, (_, at) => `${at}-${at}`).join(",");
  assert.equal(select(`bytes=${specs}`, 1000), specs);
  assert.throws(() => select(`bytes=${specs},999-`, 1000), /the limit is 64/);
});

Deno.test("every byte asked for is selected exactly once", () => {
  const spans = fc.array(fc.tuple(fc.nat(39), fc.nat(15)), { minLength: 1, maxLength: 8 });
  const offsets = (start: number, end: number) =>
    Array.from({ length: end - start }, (_, index) => start + index);
  const property = fc.property(spans, (asked) => {
    const header = `bytes=${asked.map(([first, more]) => `${first}-${first + more}`)}`;
    const got = selectRanges(header, 40)!.flatMap(({ start, end }) => offsets(start, end));
    const expected = offsets(0, 40)
      .filter((at) => asked.some(([first, more]) => at >= first && at <= first + more));
    assert.deepEqual(got.sort((a, b) => a - b), expected);
  });
  return holds(property);
});

Deno.test("no header selects anything outside the file", () => {
  const text = fc.string({ unit: fc.constantFrom(..."0159--, x") });
  const property = fc.property(text, fc.nat(20), (spec, size) => {
    try {
      const ranges = selectRanges(`bytes=${spec}`, size) ?? [];
      return ranges.every(({ start, end }) => 0 <= start && start < end && end <= size);
    } catch (error) {
      return hasCode(error, "range-not-satisfiable");
    }
  });
  return holds(property, 2000);
});
