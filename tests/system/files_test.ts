import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { tryLock } from "../../lib/system/file_lock.ts";
import { readTypedFile } from "../../lib/system/typed_file.ts";
import { Scratch } from "../support/scratch.ts";

Deno.test("a lock has one holder until it is released", () => {
  using scratch = new Scratch();
  {
    using first = tryLock(scratch.path("lock"));
    assert.ok(first);
    assert.equal(tryLock(scratch.path("lock")), undefined);
  }
  using next = tryLock(scratch.path("lock"));
  assert.ok(next);
});

Deno.test("a typed file is decoded, or refused with its name and the cause", () => {
  using scratch = new Scratch();
  const read = (path: string) => () => readTypedFile(path, "the config file");
  assert.equal(read(scratch.write("a", Buffer.from("\uFEFFé\r\n", "utf16le")))(), "é\n");
  assert.throws(read(scratch.write("b", Buffer.from("é\n", "latin1"))), {
    code: "local-file",
    hint: /UTF-8/,
  });
  assert.throws(read(scratch.path("gone")), {
    code: "local-file",
    message: /^Cannot read the config file ".*gone": [\w ]+\.$/,
  });
});
