import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { parsePolicy } from "../../../lib/core/policy.ts";
import { Catalog } from "../../../lib/store/catalog/catalog.ts";
import { lastEntry } from "../../../lib/store/catalog/name_index.ts";
import { TestStore } from "../../support/store.ts";

/** Enough names that a search of the whole tree goes through the index. */
async function openCrowded(): Promise<TestStore> {
  const t = await TestStore.open();
  for (let i = 0; i < 5; i++) {
    const paths = Array.from({ length: 900 }, (_, n) => `crowd/${i}/item${n}`);
    await t.commit(paths.map((path) => ({ path, kind: "directory" })));
  }
  return t;
}

async function find(t: TestStore, text: string, path = "", limit = 700): Promise<string[]> {
  const paths = [];
  let after;
  do {
    const page = await t.store.search.find({ text, path, after, limit });
    paths.push(...page.entries.map((entry) => entry.path));
    after = page.next;
  } while (after !== undefined);
  return paths.sort();
}

const FINDS = {
  "Caf\u00e9.TXT": ["cafe\u0301", "CAF\u00c9", "\u00e9", "f\u00e9.t"],
  "u\u0308ber": ["\u00dcBER", "\u00fcb"],
  "ΟΔΟΣΑ": ["οδος"],
  "Straße": ["STRASSE"],
  'say "hi" OR NOT': ['"', '"hi"', " or not"],
  "100%_x*(^y):-": ["%", "_", "*", "%_x*", "(^y):-"],
  "写真😀集": ["写真", "真😀集"],
  "abcab": ["bcab"],
};

Deno.test("a search takes its text as text, with the index and without", async () => {
  await using t = await openCrowded();
  await t.put(Object.fromEntries(Object.keys(FINDS).map((name) => [`anna/${name}`, "x"])));
  async function check(): Promise<void> {
    for (const [name, texts] of Object.entries(FINDS)) {
      for (const text of texts) {
        for (const path of ["", "anna"]) {
          assert.deepEqual(await find(t, text, path), [`anna/${name}`], text);
        }
        for (const path of ["ann", "crowd"]) assert.deepEqual(await find(t, text, path), [], text);
      }
    }
    assert.deepEqual(await find(t, "cabc"), [], "has the trigrams of abcab");
    assert.equal(new Set(await find(t, "ITEM")).size, 4500);
    assert.equal((await find(t, "item89", "crowd/2", 3)).length, 11);
  }
  await check();
  await t.store.search.fill();
  assert.ok(new Catalog(t.db).names.isComplete());
  await check();
  await t.loseCatalog();
  await t.reopen();
  await t.store.search.fill();
  await check();
  for (const text of ["", "a/b", "abc\0", "x".repeat(2000)]) {
    await assert.rejects(find(t, text), { code: "bad-request" });
  }
});

Deno.test("a pruned name is not found, and the name that takes its id is", async () => {
  await using t = await openCrowded();
  await t.put({ "former": "x" });
  await t.commit([{ path: "former", kind: "deleted" }]);
  await t.store.search.fill();
  const id = lastEntry(t.db);
  assert.deepEqual(await find(t, "former"), ["former"]);
  t.time += 3_600_000;
  await t.store.pruner.prune(parsePolicy("all=1s"));
  await t.put({ "latter": "x" });
  assert.equal(lastEntry(t.db), id);
  for (let round = 0; round < 2; round++, await t.store.search.fill()) {
    assert.deepEqual([await find(t, "former"), await find(t, "latter")], [[], ["latter"]]);
  }
  assert.equal(t.db.get("SELECT 1 FROM trigrams WHERE trigrams MATCH 'orm'"), undefined);
});

Deno.test("a purge leaves no trigram of the name in the catalog", async () => {
  await using t = await openCrowded();
  await t.put({ "ЖЩЮЯ": "x", "stays": "y" });
  await t.store.search.fill();
  // Only the index has the name in lower case.
  const hasTrigram = () => readFileSync(`${t.data}/catalog.db`).includes("щюя");
  assert.ok(hasTrigram());
  await t.store.pruner.purge("ЖЩЮЯ");
  await t.store.search.fill();
  assert.ok(!hasTrigram());
  assert.deepEqual([await find(t, "жщюя"), await find(t, "stays")], [[], ["stays"]]);
});
