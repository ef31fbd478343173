import assert from "node:assert/strict";
import {
  allowsRange,
  checkConditions,
  parseHttpDate,
  type Verdict,
} from "../../lib/server/http/conditionals.ts";

const BEFORE = "Sun, 06 Nov 1994 08:49:36 GMT";
const SAME = "Sun, 06 Nov 1994 08:49:37 GMT";
const AFTER = "Sun, 06 Nov 1994 08:49:38 GMT";
const file = { etag: '"abc"', modified: 784_111_777_600, sharesSecond: false };

Deno.test("conditions are weighed in the order of RFC 9110", () => {
  const cases: [Record<string, string>, Verdict][] = [
    [{}, "proceed"],
    [{ "If-Match": '"x,y", "abc"' }, "proceed"],
    [{ "If-Match": "*" }, "proceed"],
    [{ "If-Match": 'W/"abc"' }, "failed"],
    [{ "If-Match": "abc" }, "failed"],
    [{ "If-Match": '"abc"', "If-Unmodified-Since": BEFORE }, "proceed"],
    [{ "If-Match": '"x"', "If-None-Match": '"abc"' }, "failed"],
    [{ "If-Unmodified-Since": BEFORE }, "failed"],
    [{ "If-Unmodified-Since": SAME }, "proceed"],
    [{ "If-Unmodified-Since": "1" }, "proceed"],
    [{ "If-None-Match": '"x", W/"abc"' }, "not-modified"],
    [{ "If-None-Match": "*" }, "not-modified"],
    [{ "If-None-Match": '"*"' }, "proceed"],
    [{ "If-None-Match": '"x"', "If-Modified-Since": AFTER }, "proceed"],
    [{ "If-Modified-Since": BEFORE }, "proceed"],
    [{ "If-Modified-Since": SAME }, "not-modified"],
    [{ "If-Modified-Since": AFTER }, "not-modified"],
    [{ "If-Modified-Since": `${AFTER}, ${AFTER}` }, "proceed"],
    [{ "If-Modified-Since": "2999" }, "proceed"],
  ];
  for (const [headers, verdict] of cases) {
    assert.equal(checkConditions(new Headers(headers), file), verdict, JSON.stringify(headers));
  }
});

Deno.test("If-Range needs the strong ETag or the exact date", () => {
  const allows = (value: string) => allowsRange(new Headers({ "If-Range": value }), file);
  const values = ['"abc"', SAME, 'W/"abc"', '"x"', '"abc", "x"', "*", "", BEFORE, AFTER];
  assert.deepEqual(values.filter(allows), ['"abc"', SAME]);
  assert.equal(allowsRange(new Headers(), file), true);
});

Deno.test("a date that two versions share vouches for neither", () => {
  const twin = { ...file, sharesSecond: true };
  const check = (name: string, date: string) => checkConditions(new Headers([[name, date]]), twin);
  assert.equal(allowsRange(new Headers({ "If-Range": SAME }), twin), false);
  assert.equal(allowsRange(new Headers({ "If-Range": '"abc"' }), twin), true);
  assert.equal(check("If-Modified-Since", SAME), "proceed");
  assert.equal(check("If-Modified-Since", AFTER), "not-modified");
  assert.equal(check("If-Unmodified-Since", SAME), "failed");
  assert.equal(check("If-Unmodified-Since", AFTER), "proceed");
});

Deno.test("all three forms of an HTTP date are read, and nothing else", () => {
  const now = Date.UTC(2026, 0);
  for (const text of [SAME, "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994"]) {
    assert.equal(parseHttpDate(text, now), 784_111_777_000, text);
  }
  assert.equal(parseHttpDate("Wednesday, 01-Jan-70 00:00:00 GMT", now), Date.UTC(2070, 0));
  const invalid = [
    "1994-11-06",
    "Sun, 31 Nov 1994 08:49:37 GMT",
    "Sun, 06 Nob 1994 08:49:37 GMT",
    "Sun, 06 Nov 1994 25:49:37 GMT",
    "Sun, 06 Nov 1994 08:49:37 CET",
  ];
  for (const text of invalid) assert.equal(parseHttpDate(text, now), undefined, text);
});
