import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { zstdCompressSync } from "node:zlib";
import { parseBatch } from "../../lib/core/batch.ts";
import { unpack } from "../../lib/core/compression.ts";
import { type ErrorCode, hasCode } from "../../lib/core/errors.ts";
import { decodePath, parseTreePath, parseTypedPath } from "../../lib/core/paths.ts";
import { damaged } from "../support/malformed.ts";
import { fc, holds } from "../support/properties.ts";

async function unlessRefused<Value>(code: ErrorCode, parse: () => Value) {
  try {
    return await parse();
  } catch (error) {
    if (!hasCode(error, code)) throw error;
  }
}

Deno.test("any text is refused as a path, or is one that cannot climb", async () => {
  const marks = ["/", ".", "..", "%", "%2e", "%2F", "%00", "%ff", "\0", "\\", "\ud800", "a", "é"];
  const piece = fc.constantFrom(...marks, "n".repeat(1025), "d/".repeat(300));
  const parser = fc.constantFrom(decodePath, parseTreePath, parseTypedPath);
  const property = fc.asyncProperty(fc.array(piece), parser, async (pieces, parse) => {
    const path = await unlessRefused("bad-path", () => parse(pieces.join("")));
    if (!path) return;
    assert.ok(path.isWellFormed() && path.split("/").length <= 512);
    for (const name of path.split("/")) assert.doesNotMatch(name, /^\.{0,2}$|\0|n{1025}/);
  });
  await holds(property, 1000);
});

Deno.test("a damaged batch is refused, or every byte of it is accounted for", async () => {
  const batch = Uint8Array.fromHex(`${"ab".repeat(32)}00000003010203`.repeat(3));
  await holds(fc.asyncProperty(damaged(batch), async (bytes) => {
    const chunks = await unlessRefused("bad-request", () => parseBatch(bytes));
    if (!chunks) return;
    assert.equal(chunks.reduce((sum, chunk) => sum + 36 + chunk.bytes.length, 0), bytes.length);
  }));
});

Deno.test("a damaged compressed body is refused, or unpacks to within the limit", async () => {
  const texts = ["some text, ".repeat(50), "\0".repeat(100_000)];
  const frames = Buffer.concat(texts.map((text) => zstdCompressSync(text)));
  const property = fc.asyncProperty(damaged(frames), fc.nat(200_000), async (bytes, limit) => {
    const body = await unlessRefused("bad-request", () => unpack(bytes, limit));
    assert.ok(!body || body.length <= limit);
  });
  await holds(property, 500);
});
