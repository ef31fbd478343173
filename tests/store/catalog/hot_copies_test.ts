import assert from "node:assert/strict";
import type { ChunkId } from "../../../lib/core/chunks.ts";
import { Catalog } from "../../../lib/store/catalog/catalog.ts";
import { openCatalogFile } from "../../../lib/store/catalog/schema.ts";

const [A, B, C, D, E] = [..."edcba"].map((digit) => digit.repeat(64) as ChunkId);

Deno.test("new, known, repeated and damaged records of one batch each end at the right copy", () => {
  using db = openCatalogFile("");
  const { chunks, hot } = new Catalog(db);
  const record = (id: ChunkId, offset: number, damaged = false) => (
    { id, offset, size: 10, crc: 7, damaged }
  );
  hot.add("old", 100, [record(A, 1), record(E, 2)], 1);
  // The numbers go on after that of a chunk which has gone.
  hot.drop([chunks.find([E]).get(E)!.n]);
  hot.add("new", 100, [
    record(B, 1, true),
    record(A, 2),
    record(C, 3),
    record(B, 4),
    record(C, 5, true),
    record(D, 6, true),
  ], 2);

  const found = chunks.find([E, D, C, B, A]);
  const copies = [A, B, C, D].map((id) => [...hot.locate([found.get(id)!.n]).values()][0])
    .map(({ pack, offset, damaged }) => [pack, offset, damaged]);
  assert.deepEqual(copies, [["new", 2, 0], ["new", 4, 0], ["new", 3, 0], ["new", 6, 1]]);
  assert.deepEqual([A, B, C, D, E].map((id) => found.get(id)?.good), [1, 1, 1, 0, undefined]);
  const packs = db.all<object>("SELECT name, raw_bytes, live FROM packs ORDER BY n").map(
    Object.values,
  );
  assert.deepEqual(packs, [["old", 20, 0], ["new", 60, 40]]);
});
