import assert from "node:assert/strict";
import { changedWithin, summarizePaths } from "../../../lib/store/services/events.ts";
import { TestStore } from "../../support/store.ts";

/** Gives what a subtree has been told since the last call. */
function follow({ events }, scope: string) {
  let position = events.present();
  return () => {
    const seen = [];
    for (let event; (event = events.next(position, scope)); position = event.position) {
      const { time: _, ...data } = event.data;
      seen.push({ type: event.type, ...data });
    }
    return seen;
  };
}

Deno.test("many paths shrink to their directories, and a prefix sees only its part", () => {
  const many = (pattern: string) => Array.from({ length: 500 }, (_, n) => pattern.replace("N", n));
  const touched = summarizePaths(["top", ...many("a/b/N/x"), "c/d/e", "c/f"]);
  assert.deepEqual(touched, { paths: ["top", "c/f"], directories: ["a/b", "c/d"] });
  assert.deepEqual(changedWithin(touched, "a/b/7"), { paths: [], directories: ["a/b/7"] });
  assert.deepEqual(changedWithin(touched, "c"), { paths: ["c/f"], directories: ["c/d"] });
  assert.equal(changedWithin(touched, "to"), undefined);
  assert.deepEqual(summarizePaths(many("N")), { paths: [], directories: [""] });
});

Deno.test("cooling names files only while someone listens, and rewarming always", async () => {
  await using test = await TestStore.open();
  await test.put({ "anna/a": "one" });
  const news = follow(test.store, "anna");
  await test.cool();
  assert.deepEqual(news(), [{ type: "tier", tier: "cold", paths: [], directories: ["anna"] }]);
  await test.text("anna/a", { rewarm: true });
  await test.store.rewarmer.idle();
  assert.deepEqual(news(), [{ type: "tier", tier: "hot", paths: ["anna/a"], directories: [] }]);
  await test.put({ "bob/b": "two" });
  using _listener = test.store.events.changed.listen(() => {});
  await test.cool();
  assert.deepEqual(news(), [{ type: "tier", tier: "cold", paths: ["anna/a"], directories: [] }]);
});

Deno.test("a purge is announced, and takes the name out of the history", async () => {
  await using test = await TestStore.open();
  const [prompt, late] = [follow(test.store, "anna"), follow(test.store, "anna")];
  await test.put({ "anna/docs/secret": "one", "anna/docs/other": "two" });
  prompt();
  await test.store.pruner.purge("anna/docs/secret");
  assert.deepEqual(prompt(), [{ type: "prune", paths: [], directories: ["anna/docs"] }]);
  assert.deepEqual(late(), [{ type: "reset" }]);
});

Deno.test("a prune that removes versions is announced without names", async () => {
  await using test = await TestStore.open();
  await test.put({ "anna/a": "one" });
  test.time += 60_000;
  await test.put({ "anna/a": "two" });
  test.time += 60_000;
  const news = follow(test.store, "anna");
  assert.equal((await test.store.pruner.prune({ all: 1000 })).versions, 1);
  assert.deepEqual(news(), [{ type: "prune", paths: [], directories: ["anna"] }]);
});
