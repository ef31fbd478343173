/** What every backend must do. `backend` starts empty. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { seededBytes } from "./scratch.ts";

export async function checkBackend(t, backend, manyObjects = 10) {
  const bytes = Buffer.from(seededBytes(1, 3_000_000));
  const read = async (name, at, length) => Buffer.from(await backend.get(name, at, length));

  await t.step("an empty backend lists nothing", async () => {
    assert.equal((await backend.list()).size, 0);
  });

  await t.step("any range reads back, and ends where the object does", async () => {
    await backend.put("pack.zip", bytes);
    for (
      const [at, length] of [[0, 1], [0, 3e6], [1_234_567, 70_000], [2_999_999, 1], [2e6, 5e6]]
    ) {
      assert.ok((await read("pack.zip", at, length)).equals(bytes.subarray(at, at + length)));
    }
  });

  await t.step("putting again replaces, and removing twice is harmless", async () => {
    await backend.put("pack.zip", Buffer.from("second"));
    assert.equal((await read("pack.zip", 0, 100)).toString(), "second");
    await backend.remove("pack.zip");
    await backend.remove("pack.zip");
    await assert.rejects(backend.get("pack.zip", 0, 1), { code: "damaged" });
  });

  await t.step("a listing has every name as it was given, with its size", async () => {
    const awkward = ["a b", "a+b", "a%20b", "a&<b>", "it's(1)*", "テスト", "a=b?c#d"];
    const names = [...awkward, ...Array.from({ length: manyObjects }, (_, i) => `n${i}`)];
    for (const name of names) await backend.put(name, Buffer.from(name));
    const expected = new Map(names.map((name) => [name, Buffer.byteLength(name)]));
    assert.deepEqual(await backend.list(), expected);
    for (const name of awkward) assert.equal((await read(name, 0, 100)).toString(), name);
  });
}
