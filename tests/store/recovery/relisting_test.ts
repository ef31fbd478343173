import assert from "node:assert/strict";
import { TestStore } from "../../support/store.ts";

for (const tier of ["hot", "cold"]) {
  Deno.test(`a start finds chunks that an older catalog took for dead in a ${tier} pack`, async () => {
    await using test = await TestStore.open();
    await test.put({ a: "the first file", b: "the second file" });
    if (tier === "cold") await test.cool();
    // As after a power cut: the journal is still to be applied, and the pack seems to be all dead.
    test.db.exec(`DELETE FROM ${tier}; DELETE FROM chunks; DELETE FROM position`);
    test.db.exec("UPDATE packs SET live = 0");
    await test.reopen();
    await test.store.housekeeper.runRound(0);
    assert.deepEqual(test.logged.filter((line) => /damaged/i.test(line)), []);
    assert.equal(await test.text("a"), "the first file");
    assert.equal(await test.text("b"), "the second file");
  });
}
