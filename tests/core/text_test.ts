import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { counted, decodeTypedText, printable } from "../../lib/core/text.ts";

Deno.test("text that could move the cursor or forge a line is escaped", () => {
  assert.equal(
    printable("a\nb\r\x1b[2J\x9b\u202E\u{10FEFF}"),
    String.raw`a\nb\r\x1b[2J\x9b\u202e\xff`,
  );
  assert.equal(printable("テスト 👩‍👧 <b>"), "テスト 👩‍👧 <b>");
});

Deno.test("counts have separators and the right number", () => {
  assert.deepEqual([0, 1, 999, 1234567].map((count) => counted(count, "file")), [
    "0 files",
    "1 file",
    "999 files",
    "1,234,567 files",
  ]);
});

Deno.test("typed text reads the same however an editor saved it", () => {
  const clean = "*.tmp\n\nnaïve/テスト\n";
  for (const mark of ["", "\uFEFF"]) {
    for (const ending of ["\n", "\r\n", "\r", "\r\r\n"]) {
      const text = mark + clean.replaceAll("\n", ending);
      const utf16 = () => Buffer.from(text, "utf16le");
      for (const bytes of [Buffer.from(text), utf16(), utf16().swap16()]) {
        assert.equal(decodeTypedText(bytes), clean, bytes.toString("hex"));
      }
    }
  }
});

Deno.test("a legacy code page is not guessed at", () => {
  assert.equal(decodeTypedText(Buffer.from("naïve", "latin1")), undefined);
});
