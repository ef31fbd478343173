import assert from "node:assert/strict";
import {
  decodePath,
  encodePath,
  isWithin,
  joinPath,
  nameOf,
  parentOf,
  parseTreePath,
  parseTypedPath,
  pathProblem,
  relativeTo,
} from "../../lib/core/paths.ts";
import { nameFromBytes, nameToBytes } from "../../lib/core/raw_names.ts";
import { fc, holds } from "../support/properties.ts";

const utf8 = new TextEncoder();

/** Stray bytes mixed with whole characters, among them the ones that stand for stray bytes. */
const anyBytes = fc.array(fc.oneof(
  fc.uint8Array({ maxLength: 3 }),
  fc.string({ unit: "binary", maxLength: 2 }).map((text) => utf8.encode(text)),
  fc.constantFrom("\u{10FE80}", "\u{10FEFF}", "\uFEFF", "%41", "/").map((text) =>
    utf8.encode(text)
  ),
)).map((pieces) => Uint8Array.from(pieces.flatMap((piece) => [...piece])));

Deno.test("awkward names are paths like any other", () => {
  for (const path of ["", "a#b/a?b", "-rf", "...", "a\nb", "a\\..\\b", "a\u030A", " ", "テスト"]) {
    assert.equal(parseTreePath(path), path);
  }
});

Deno.test("a path that is not allowed is refused with the reason", () => {
  for (
    const [path, message] of [
      ["a/../b", /name "\.\."/],
      ["./a", /name "\."/],
      ["a\0b", /"a\\x00b".*NUL/],
      ["/a", /empty name/],
      ["a/", /empty name/],
      ["a\uD800", /not valid Unicode/],
    ] as const
  ) assert.throws(() => parseTreePath(path), { code: "bad-path", message });
});

Deno.test("limits count bytes and names, and are inclusive", () => {
  for (
    const [longest, problem] of [
      ["é".repeat(512), /1024 bytes/],
      ["a/".repeat(511) + "a", /deeper/],
      [`${"a".repeat(999)}/`.repeat(8) + "a".repeat(192), /8192 bytes/],
    ] as const
  ) {
    assert.equal(pathProblem(longest), undefined);
    assert.match(pathProblem(longest + (longest.startsWith("é") ? "a" : "/a"))!, problem);
  }
});

Deno.test("a typed path may have spare slashes, but may not climb", () => {
  assert.equal(parseTypedPath("//a//b/"), "a/b");
  assert.equal(parseTypedPath("/"), "");
  assert.throws(() => parseTypedPath("/a/.."), { code: "bad-path" });
});

Deno.test("paths are taken apart and joined at slashes, with the empty path as root", () => {
  assert.deepEqual(["a/b/c", "a"].map(parentOf), ["a/b", ""]);
  assert.deepEqual(["a/b/c", "a"].map(nameOf), ["c", "a"]);
  assert.deepEqual([joinPath("", "a"), joinPath("a", ""), joinPath("a", "b")], ["a", "a", "a/b"]);
  assert.deepEqual(["", "a", "a/b"].map((base) => relativeTo(base, "a/b")), ["a/b", "b", ""]);
});

Deno.test("a name that merely begins like a directory is not within it", () => {
  assert.deepEqual(["a", "a/b", "ab", "a.b/c", ""].filter((path) => isWithin(path, "a")), [
    "a",
    "a/b",
  ]);
  assert.ok(isWithin("a", ""));
});

Deno.test("a URL is decoded once, and cannot smuggle in a climb or a NUL", () => {
  assert.equal(decodePath("a+b/100%/%2541/%C3%A9"), "a+b/100%/%41/é");
  for (const encoded of ["%2e%2E/a", "a%2F..%2Fb", "a%00"]) {
    assert.throws(() => decodePath(encoded), { code: "bad-path" });
  }
});

Deno.test("a name that is not UTF-8 appears in a URL as its own bytes", () => {
  assert.equal(encodePath(`a b/${nameFromBytes(Uint8Array.of(0x23, 0xE9))}`), "a%20b/%23%E9");
});

Deno.test("every path comes back from a URL unchanged", async () => {
  const paths = anyBytes.map(nameFromBytes).filter((path) => pathProblem(path) === undefined);
  await holds(fc.property(paths, (path) => {
    assert.equal(
      decodePath(new URL(`http://host/download/${encodePath(path)}`).pathname.slice(10)),
      path,
    );
  }));
});

Deno.test("any bytes become well-formed text and come back exactly", async () => {
  await holds(
    fc.property(anyBytes, (bytes) => {
      const name = nameFromBytes(bytes);
      assert.ok(name.isWellFormed());
      assert.deepEqual(nameToBytes(name), bytes);
    }),
    1000,
  );
});

Deno.test("the readable part of a name stays readable beside a stray byte", () => {
  assert.equal(nameFromBytes(Uint8Array.of(0xE9, ...utf8.encode("aé😀"))), "\u{10FEE9}aé😀");
});
