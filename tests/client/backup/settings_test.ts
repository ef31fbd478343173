import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { excluderOf } from "../../../lib/client/backup/exclusions.ts";
import { changeSettings, readSettings } from "../../../lib/client/backup/settings.ts";
import { patternFor } from "../../../lib/client/backup/typed_patterns.ts";
import { Source } from "../../../lib/client/fs/source.ts";
import { Scratch } from "../../support/scratch.ts";

const TYPED =
  `{\r\n  // mine\r\n  "folders": [\r\n    { "folder": "/a", /* why */ "exclude": "*.o", },\r\n  ],\r\n}`;

Deno.test("the list of folders is read as an editor saved it, and a change keeps its comments", async () => {
  using scratch = new Scratch();
  const file = scratch.write("folders.json", Buffer.from(`\uFEFF${TYPED}`, "utf16le"));
  assert.partialDeepStrictEqual(readSettings(scratch.path()), [{ folder: "/a", exclude: ["*.o"] }]);
  const set = [{ folder: "/a", exclude: ["*.o"], settle: 90_000 }, {
    folder: "/b",
    exclude: [],
    as: "b",
  }];
  await changeSettings(scratch.path(), { set });
  assert.partialDeepStrictEqual(readSettings(scratch.path()), set);
  await changeSettings(scratch.path(), { remove: ["/b"] });
  assert.equal(readSettings(scratch.path()).length, 1);
  assert.match(Deno.readTextFileSync(file), /mine.*why/s);
});

Deno.test("a slip in the list is refused with its line, and the list is not written over", async () => {
  using scratch = new Scratch();
  for (
    const [text, message] of [
      ["", /no list of "folders"/],
      ['{"folders": [\n{"folder": "/a", "exlude": []}]}', /Line 2 .* unknown key "exlude"/],
      ['{"folders": [{"folder": "/a"},\n\n{"folder": "/a/"}]}', /Line 3 .* listed twice/],
      ['{"folders": [{"folder": "D:\\backup\\new"}]}', /backslash/],
      ['{"folders": [{"folder": "/a", "settle": "1M"}]}', /ambiguous/],
      ['{"folders": [{"as": "a"}]}', /no "folder"/],
      ['{"folders": [{"folder": "/a"', /not JSON/],
    ]
  ) {
    const file = scratch.write("folders.json", text);
    await assert.rejects(changeSettings(scratch.path(), { set: [{ folder: "/b", exclude: [] }] }), {
      message,
    });
    assert.equal(Deno.readTextFileSync(file), text);
  }
});

Deno.test("--exclude takes a path as a shell completes it, and leaves patterns as they are", () => {
  using scratch = new Scratch();
  const paths = [
    "private",
    "sub/private",
    "#recycle",
    "sub/#recycle",
    "!new",
    "[2024] a",
    "a.o",
    "ba\u0308r",
    "back\\slash",
    scratch.path().split("/")[1],
  ];
  for (const path of paths) scratch.mkdir(`docs/${path}`);
  const folder = scratch.path("docs");
  for (
    const [typed, from, excluded] of [
      ["./private", "docs", ["private"]],
      ["./private", "", ["private"]],
      ["./private/", "docs/sub", ["sub/private"]],
      ["../private", "docs/sub", ["private"]],
      ["docs/private/", "", ["private"]],
      [`${folder}/sub/private`, "", ["sub/private"]],
      [`${folder}/*.o`, "", ["a.o"]],
      ["/private", "", ["private"]],
      ["private", "docs", ["private", "sub/private"]],
      ["#recycle", "", ["#recycle", "sub/#recycle"]],
      ["!new", "", ["!new"]],
      ["./[2024] a", "docs", ["[2024] a"]],
      ["back\\slash", "", ["back\\slash"]],
      ["*.[oa]", "", ["a.o"]],
      ["b\u00e4r", "", ["ba\u0308r"]],
    ]
  ) {
    const pattern = patternFor(typed, [folder], scratch.path(from));
    assert.equal(patternFor(pattern, [folder]), pattern);
    const excludes = excluderOf(new Source(folder), [pattern]);
    assert.deepEqual(paths.filter((path) => excludes(path, true)), excluded, typed);
  }
});
