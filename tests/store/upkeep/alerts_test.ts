import assert from "node:assert/strict";
import { HOUR } from "../../../lib/core/limits.ts";
import { parsePolicy } from "../../../lib/core/policy.ts";
import { Webhook } from "../../../lib/server/webhook.ts";
import { chunkOf, ruin, TestStore } from "../../support/store.ts";

const MINUTE = 60_000;
const DAY = 1440 * MINUTE;
const claim = { path: "pc/docs", owner: "one" };

/** Changes for the files numbered from..to. A content of null deletes them. */
const files = (from, to, content, name = "f", mtime = 0) =>
  Array.from({ length: to - from }, (_, i) => ({
    path: `pc/docs/d${(from + i) % 3}/${name}${from + i}`,
    content: content && chunkOf(`${content} ${from + i}`),
    mtime,
  }));

async function send(t, list, rest = { folder: claim }) {
  await t.store.ingest.addChunks("", list.map(({ content }) => content).filter(Boolean));
  const changes = list.map(({ content, ...change }) =>
    content ? { ...change, kind: "file", chunks: [content.id] } : { ...change, kind: "deleted" }
  );
  await t.commit(changes, rest);
}

async function pass(t, list, leftOutCount = 0) {
  await t.store.folders.begin({ ...claim, host: "pc", source: "/docs" });
  await send(t, list);
  return (await t.store.folders.end({ ...claim, leftOutCount, leftOut: [] })).restorePoint;
}

async function after(t, ms) {
  t.time += ms;
  await t.store.monitor.check();
  return t.store.alerts.open("").map(({ type }) => type);
}

async function backedUp(count) {
  const t = await TestStore.open();
  t.disk.space = () => ({ free: 500e9, total: 1000e9 });
  t.good = await pass(t, files(0, count, "good"));
  t.time += MINUTE;
  return t;
}

const pins = (t) => t.store.points.pinned("pc/docs").map(({ time }) => time);

// deno-fmt-ignore
const CASES = [
  ["all of 9 files", 9, [files(0, 9, "bad")], false],
  ["10 of 12 files", 12, [files(0, 10, "bad")], true],
  ["99 of 100 files", 100, [files(0, 99, "bad")], true],
  ["a new directory that is rewritten", 100, [files(100, 190, "new"), files(100, 190, "newer")], false],
  ["a move, and then a rewrite", 120, [files(0, 120, "good", "g"), files(0, 120, null), files(0, 120, "bad", "g")], true],
  ["100 of 200 files", 200, [files(0, 100, "bad")], false],
  ["100 of 199 files", 199, [files(0, 100, "bad")], true],
  ["new files", 100, [files(100, 400, "new")], false],
  ["new times alone", 120, [files(0, 120, "good", "f", 5000)], false],
  ["the same files again and again", 120, ["a", "b", "c"].map((text) => files(0, 50, text)), false],
  ["a move that creates first", 120, [files(0, 120, "good", "g"), files(0, 120, null)], false],
  ["a move that deletes first", 120, [files(0, 120, null), files(0, 120, "good", "g")], false],
  ["scrambled copies, then deletions", 120, [files(0, 120, "bad", "g"), files(0, 120, null)], true],
  ["deletions and rewrites", 150, [files(0, 50, null), files(50, 100, "bad")], true],
];

for (const [name, count, passes, isMass] of CASES) {
  Deno.test(`the guard ${isMass ? "reports" : "lets pass"} ${name}`, async () => {
    await using t = await backedUp(count);
    for (const list of passes) await pass(t, list).then(() => after(t, 1000));
    assert.deepEqual(await after(t, MINUTE), isMass ? ["mass-change"] : []);
    assert.equal(pins(t).length, isMass ? 1 : 0);
  });
}

for (const [pause, share] of [[19 * MINUTE, 4], [5 * HOUR, 4], [2 * DAY, 4], [6 * DAY, 5]]) {
  Deno.test(`passes ${pause / MINUTE} minutes apart add up, across restarts and prunes`, async () => {
    await using t = await backedUp(150);
    for (let step = 0; step < share; step++) {
      t.time += pause;
      assert.ok(!(await after(t, 0)).includes("mass-change"));
      await pass(t, files(25 * step, 25 * step + 25, "bad"));
      await t.reopen();
      await t.store.pruner.prune(parsePolicy("all=0"));
    }
    assert.deepEqual(await after(t, 0), ["mass-change"]);
    assert.deepEqual(pins(t), [t.good]);
  });
}

Deno.test("an alert closes and unpins when the content returns, and the next loss is news", async () => {
  await using t = await backedUp(120);
  for (const [branch, expected] of [["other", 1], ["good", 0], ["bad", 1]]) {
    await pass(t, files(0, 120, branch));
    assert.equal((await after(t, MINUTE)).length, expected, branch);
    assert.equal(pins(t).length, expected, branch);
  }
});

Deno.test("a claim on a part of a folder hides nothing, and the folder can take it back", async () => {
  await using t = await backedUp(120);
  const computer = { host: "pc", source: "/docs", takeOver: true };
  await t.store.folders.begin({ path: "pc/docs/sub", owner: "thief", ...computer });
  await send(t, files(0, 120, "bad"), {});
  assert.deepEqual(await after(t, MINUTE), ["mass-change"]);
  await t.store.folders.begin({ ...claim, ...computer });
  await assert.rejects(t.store.folders.begin({ path: "pc", owner: "one", ...computer }), {
    code: "folder-taken",
  });
});

Deno.test("an alert, and its dismissal, outlast the catalog and a compaction", async () => {
  await using t = await backedUp(120);
  const rebuilt = async () => {
    await t.store.compactor.compact();
    await t.loseCatalog();
    await t.reopen();
    await after(t, 2 * HOUR);
    return t.store.alerts.open("");
  };
  await pass(t, files(0, 120, "bad"));
  await after(t, MINUTE);
  const [alert] = t.store.alerts.open("");
  assert.deepEqual(await rebuilt(), [alert]);
  t.store.alerts.dismiss(alert.id);
  await t.store.alerts.flush();
  assert.deepEqual(await rebuilt(), []);
});

Deno.test("a loss too small for an alert is held for a month, without a pin", async () => {
  await using t = await backedUp(8);
  const kept = async (options) => {
    await t.store.pruner.prune(parsePolicy("all=0"), options);
    return t.store.points.list("pc/docs").points.map(({ time }) => time);
  };
  for (let day = 0; day < 29; day++, t.time += DAY) {
    for (const round of "abc") await pass(t, files(0, 8, `${day} ${round}`));
    const points = await kept();
    assert.ok(points.includes(t.good) && points.length <= 12, `day ${day}: ${points}`);
  }
  assert.deepEqual([await after(t, 0), pins(t)], [[], []]);
  assert.equal(await t.text("pc/docs/d0/f0", { at: Date.parse(t.good) }), "good 0");
  await t.loseCatalog();
  t.time += 2 * DAY;
  await t.reopen();
  assert.ok(!(await kept()).includes(t.good));
  assert.equal((await kept({ releaseHolds: true })).length, 1);
});

Deno.test("the daily prune holds the state before the loss of a single file", async () => {
  await using t = await backedUp(2);
  await pass(t, files(0, 1, "bad"));
  const { folders } = await t.store.pruner.prune(parsePolicy("all=0"), { lagMs: 0 });
  assert.deepEqual([folders[0].keptCount, folders[0].heldCount], [2, 1]);
});

Deno.test("a prune by hand every day does not let a slow rewrite through", async () => {
  await using t = await backedUp(90);
  for (let day = 0; day < 10; day++) {
    t.time += 24 * 60 * MINUTE;
    await pass(t, files(9 * day, 9 * day + 9, "bad"));
    await t.store.pruner.prune(parsePolicy("all=0"));
  }
  assert.deepEqual(t.store.alerts.open("").map(({ restorePoint }) => restorePoint), [t.good]);
});

Deno.test("a pass that never ends is reported once, until the point is unpinned", async () => {
  await using t = await backedUp(120);
  await send(t, files(0, 120, null));
  for (let i = 0; i < 16; i++) {
    await send(t, files(i, i + 1, "x", "g")).then(() => after(t, MINUTE));
  }
  const open = t.store.alerts.open("pc");
  assert.equal(open[0].command, `larder restore pc/docs ./docs-recovered --at ${t.good}`);
  await t.reopen();
  await after(t, MINUTE);
  assert.deepEqual(t.store.status("").alerts, open);
  assert.deepEqual(t.store.alerts.open("other"), []);
  await t.store.points.unpin("pc/docs", Date.parse(t.good));
  assert.deepEqual(await after(t, MINUTE), []);
});

Deno.test("uploads count, and a dismissal keeps the pin and the guard", async () => {
  await using t = await backedUp(120);
  await send(t, files(0, 120, "bad"), {});
  assert.deepEqual(await after(t, 0), ["mass-change"]);
  t.store.alerts.dismiss(t.store.alerts.open("")[0].id);
  await t.reopen();
  assert.deepEqual(await after(t, MINUTE), []);
  const second = await pass(t, []);
  await pass(t, files(0, 120, "worse"));
  assert.deepEqual(await after(t, 0), ["mass-change"]);
  assert.deepEqual(pins(t), [second, t.good]);
});

Deno.test("silence is counted from the last pass, and not held against a client at a start", async () => {
  await using t = await backedUp(1);
  assert.deepEqual(await after(t, 2 * DAY), []);
  await pass(t, []);
  assert.deepEqual(await after(t, 3 * DAY - 1), []);
  assert.deepEqual(await after(t, 1), ["silent"]);
  await t.reopen();
  assert.deepEqual(await after(t, 0), ["silent"]);
  await pass(t, []);
  assert.deepEqual(await after(t, 0), []);
  t.time += 9 * DAY;
  await t.reopen();
  assert.deepEqual(await after(t, 59 * MINUTE), []);
  assert.deepEqual(await after(t, MINUTE), ["silent"]);
  t.store.alerts.dismiss(t.store.alerts.open("")[0].id);
  await t.reopen();
  assert.deepEqual(await after(t, 30 * DAY), []);
});

Deno.test("a path that is left out every other pass does not make the alert flap", async () => {
  await using t = await backedUp(1);
  const changes = [];
  using _ = t.store.alerts.changed.listen(({ alert: { type }, change }) =>
    changes.push(`${type} ${change}`)
  );
  for (let i = 1; i <= 10; i++) await pass(t, [], i % 2).then(() => after(t, MINUTE));
  assert.deepEqual(changes, ["left-out opened", "left-out closed", "left-out opened"]);
  assert.deepEqual(await after(t, 60 * MINUTE), []);
});

Deno.test("a low disk is reported to the whole tree while uploads still work", async () => {
  await using t = await backedUp(1);
  for (
    const [free, expected] of [[12e9, []], [5e9, ["disk-low"]], [12e9, ["disk-low"]], [2e10, []]]
  ) {
    t.disk.space = () => ({ free, total: 1000e9 });
    assert.deepEqual(await after(t, MINUTE), expected);
    assert.equal(t.store.health(), undefined);
    assert.deepEqual(t.store.alerts.open("pc"), []);
  }
});

Deno.test("damage is reported until it is healed", async () => {
  await using t = await backedUp(1);
  ruin(t.files("hot")[0], -1);
  await t.store.scrubber.verify();
  assert.deepEqual(await after(t, 0), ["damage"]);
  await pass(t, files(0, 1, "good"));
  assert.deepEqual(await after(t, 0), []);
});

Deno.test("the webhook backs off across restarts, follows no redirect and logs no URL", async () => {
  await using t = await backedUp(1);
  const posts = [];
  const released = Promise.withResolvers();
  await using hook = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    async (request) => {
      const count = posts.push(await request.json());
      if (count === 2) await released.promise;
      return new Response(null, {
        status: count === 1 ? 307 : 204,
        headers: { location: "/other" },
      });
    },
  );
  const url = `http://127.0.0.1:${hook.addr.port}/s3cret`;
  t.store.alerts.raise({ type: "silent", text: "``` <!channel> @everyone" });
  const counts = [];
  for (const wait of [0, 999, 1, 1999, 1, DAY]) {
    t.time += wait;
    await t.reopen();
    const log = (line) => t.logged.push(line);
    await using webhook = new Webhook(
      { url, format: "json" },
      t.store.alerts,
      log,
      () => t.time,
      1000,
    );
    await webhook.sendDue();
    counts.push(posts.length);
  }
  released.resolve();
  assert.deepEqual(counts, [1, 1, 2, 2, 3, 3]);
  assert.match(t.logged.join("\n"), /answered 307.*\n.*did not answer in time/);
  assert.doesNotMatch(t.logged.join(), /s3cret/);
  assert.doesNotMatch(posts[2].text, /</);
  for (const text of [posts[2].text, posts[2].content]) assert.equal(text.split("```").length, 3);
  assert.deepEqual(posts[2].allowed_mentions, { parse: [] });
});
