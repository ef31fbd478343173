import assert from "node:assert/strict";
import { type Settings, simulate } from "./simulation.ts";

/** Far more than any missing sync has needed. */
const MAX_SEEDS = 200;

/** A start syncs what a killed process left unsynced, so those kinds need a kill at that sync. */
const NEEDED_SYNCS: (Settings & { firstSeed?: number })[] = [
  { ignore: "hot pack" },
  { ignore: "hot directory", firstSeed: 2 },
  { ignore: "journal" },
  { ignore: "cold pack" },
  { ignore: "cold directory", firstSeed: 2 },
  { ignore: "data directory at a start" },
  { ignore: "new journal at a start", firstSeed: 11 },
  { ignore: "journal directory at a start", firstSeed: 2 },
  { ignore: "journal at a start", killAt: "sync journal", firstSeed: 6 },
  { ignore: "hot pack at a start", killAt: "sync hot pack" },
  { ignore: "hot directory at a start", killAt: "sync hot directory", firstSeed: 4 },
  { ignore: "cold directory at a start", killAt: "sync cold directory", firstSeed: 4 },
];

async function traceOf(seed: number): Promise<string[]> {
  const lines: string[] = [];
  await simulate(seed, { trace: (line) => lines.push(line) });
  return lines;
}

Deno.test("the store matches the model through crashes of every kind", async () => {
  const lines = [];
  for (let seed = 1; seed <= 10; seed++) lines.push(...await traceOf(seed));
  const trace = lines.join("\n");
  for (
    const event of [
      "power loss",
      "kill",
      "(fails)",
      "crash at: sync",
      "remove hot pack",
      "prune is done",
      "purge desk is done",
      "compact is done",
      "truncate hot pack",
    ]
  ) {
    assert.ok(trace.includes(event), `No seed got to "${event}".`);
  }
});

Deno.test("a seed takes the same steps each time, and another seed takes others", async () => {
  const first = await traceOf(11);
  assert.notDeepEqual(await traceOf(12), first);
  assert.deepEqual(await traceOf(11), first);
});

// `firstSeed` only saves time: it is where the search last ended.
for (const { firstSeed = 1, ...settings } of NEEDED_SYNCS) {
  Deno.test(`the simulation notices a missing sync of the ${settings.ignore}`, async () => {
    let seed = firstSeed;
    const search = async () => {
      for (; seed < firstSeed + MAX_SEEDS; seed++) await simulate(seed, settings);
    };
    await assert.rejects(search, ({ message, cause }) => {
      assert.ok(message.includes(`deno task simulate --seed ${seed} `), message);
      const isLoss = cause instanceof assert.AssertionError ||
        ["damaged", "chunks-missing"].includes(cause.code);
      assert.ok(isLoss, cause);
      return true;
    });
  });
}

function misreading(query: RegExp, change: (rows) => object[]): Settings["misread"] {
  return (sql, rows) => query.test(sql) ? change(rows) : rows;
}

const POINTS_TO_THIN = /^SELECT \* FROM points WHERE folder = \? AND time > \?/;
const PLANTED_BUGS: [string, RegExp, Settings["misread"], firstSeed?: number][] = [
  [
    "a prune that ignores pins",
    /was pinned and is gone/,
    misreading(POINTS_TO_THIN, (rows) => rows.map((row) => ({ ...row, pin: null }))),
  ],
  [
    "a prune that overlooks a restore point",
    /gone from a kept restore point/,
    misreading(POINTS_TO_THIN, (rows) => rows.slice(1)),
  ],
  [
    "a compaction that forgets what was thinned",
    /shows the moment/,
    misreading(/^SELECT \* FROM thinned/, () => []),
    8,
  ],
  [
    "that a compaction refuses a catalog that has lost a version",
    /catalog is corrupt/,
    misreading(/^SELECT v\.time, v\.id/, (rows) => rows.slice(1)),
  ],
  [
    "that a compaction refuses a wrong chunk list",
    /catalog is corrupt/,
    misreading(/p.offset >= \? ORDER BY p.offset LIMIT/, (rows) => rows.toReversed()),
  ],
];

for (const [bug, complaint, misread, firstSeed = 1] of PLANTED_BUGS) {
  Deno.test(`the simulation notices ${bug}`, async () => {
    const search = async () => {
      for (let seed = firstSeed; seed < firstSeed + MAX_SEEDS; seed++) {
        await simulate(seed, { misread });
      }
    };
    await assert.rejects(search, ({ cause }) => (assert.match(cause.message, complaint), true));
  });
}
