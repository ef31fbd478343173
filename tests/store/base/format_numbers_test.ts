import assert from "node:assert/strict";
import { FORMATS } from "../../../lib/store/base/format_numbers.ts";
import { TestStore } from "../../support/store.ts";

for (const format in FORMATS) {
  Deno.test(`what is stored stays whole when the number of ${format} is raised`, async () => {
    await using t = await TestStore.open();
    await t.put({ cold: "in a cold pack" });
    await t.cool();
    await t.put({ hot: "in a hot pack" });
    await t.loseCatalog();
    FORMATS[format]++;
    try {
      await t.reopen();
      await t.store.scrubber.verify();
    } finally {
      FORMATS[format]--;
    }
    assert.deepEqual(t.logged, []);
    assert.deepEqual(t.store.scrubber.verification().notes, []);
    assert.deepEqual([await t.text("cold"), await t.text("hot")], [
      "in a cold pack",
      "in a hot pack",
    ]);
  });
}
