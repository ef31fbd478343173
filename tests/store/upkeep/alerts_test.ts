import assert from "node:assert/strict";
import { parsePolicy } from "../../../lib/core/policy.ts";
import { Webhook } from "../../../lib/server/webhook.ts";
import { chunkOf, flipByte, TestStore } from "../../support/store.ts";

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
  ["99 of 100 files", 100, [files(0, 99, "bad")], false],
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

Deno.test("small passes add up across restarts and prunes, but only within an hour", async () => {
  for (const [pause, expected] of [[19, ["mass-change"]], [21, []]]) {
    await using t = await backedUp(150);
    for (let first = 0; first < 100; first += 25) {
      await pass(t, files(first, first + 25, "bad"));
      await t.reopen();
      await t.store.pruner.prune(parsePolicy("all=0"));
      t.time += pause * MINUTE;
    }
    assert.deepEqual(await after(t, 0), expected);
    assert.deepEqual(pins(t), expected.map(() => t.good));
  }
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
  flipByte(t.files("hot")[0], -1);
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
