/** The simulation must notice each of these. */
import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { TimeLabels } from "../../lib/store/base/time_labels.ts";
import { History } from "../../lib/store/catalog/history.ts";
import { HotCopies } from "../../lib/store/catalog/hot_copies.ts";
import { ColdTier } from "../../lib/store/chunks/cold_tier.ts";
import { HotTier } from "../../lib/store/chunks/hot_tier.ts";
import { Compactor } from "../../lib/store/journal/compactor.ts";
import { JournalFile } from "../../lib/store/journal/file.ts";
import { Dropped } from "../../lib/store/upkeep/mirrors/dropped.ts";
import { JournalCopy } from "../../lib/store/upkeep/mirrors/journal_copy.ts";
import { RemovalProof } from "../../lib/store/upkeep/removal_proof.ts";
import { Database } from "../../lib/system/sqlite.ts";
import { type Settings, simulate } from "../store/simulation/simulation.ts";

/** How far the search goes from its first seed. */
const MAX_SEEDS = 200;

/** A start syncs what a killed process left unsynced, so those kinds need a kill at that sync. */
const NEEDED_SYNCS: (Settings & { firstSeed?: number })[] = [
  { ignore: "hot pack" },
  { ignore: "hot directory" },
  { ignore: "journal" },
  { ignore: "cold pack" },
  { ignore: "cold directory", firstSeed: 4 },
  { ignore: "data directory at a start" },
  { ignore: "new journal at a start", firstSeed: 11 },
  { ignore: "journal directory at a start", firstSeed: 5 },
  { ignore: "journal at a start", killAt: "sync journal", firstSeed: 9 },
  { ignore: "hot pack at a start", killAt: "sync hot pack", firstSeed: 2 },
  { ignore: "hot directory at a start", killAt: "sync hot directory", firstSeed: 3 },
  { ignore: "cold directory at a start", killAt: "sync cold directory", firstSeed: 269 },
  { ignore: "mirror object", mirror: true, firstSeed: 5 },
  { ignore: "mirror directory", mirror: true, firstSeed: 5 },
];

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

/** Plants a bug by putting another method in place of a real one, which it is given. */
function replacing(type, method: string, by: (real) => unknown): () => Disposable {
  return () => {
    const real = type.prototype[method];
    type.prototype[method] = by(real);
    return { [Symbol.dispose]: () => void (type.prototype[method] = real) };
  };
}

function misreading(query: RegExp, change: (rows) => object[]): () => Disposable {
  return replacing(Database, "all", (all) =>
    function (sql, ...parameters) {
      const rows = all.call(this, sql, ...parameters);
      return query.test(sql) ? change(rows) : rows;
    });
}

const POINTS_TO_THIN = /^SELECT \* FROM points WHERE folder = \? AND time > \?/;
const PLANTED_BUGS: [string, RegExp, () => Disposable, firstSeed?: number][] = [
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
  [
    "a pack that is removed without proof",
    /Damaged or missing/,
    replacing(RemovalProof, "allows", () => () => Promise.resolve(true)),
    3,
  ],
  [
    "a journal that is written from the catalog",
    /^Expected values to be strictly deep-equal.* versions: /s,
    replacing(Compactor, "compact", (compact) =>
      async function () {
        using replay = await this.replay();
        replay.catalog.snapshot = () => this.needs.catalog.snapshot();
        await compact.call(this).finally(() => delete replay.catalog.snapshot);
      }),
    7,
  ],
  [
    "a cold pack that is not repaired from its parity",
    /is damaged on the server|damaged index/,
    replacing(ColdTier, "repair", () => () => Promise.resolve(false)),
    24,
  ],
  [
    "a hot chunk that is not repaired from its CRC-32",
    /is damaged on the server/,
    replacing(HotTier, "readOrRepair", () =>
      function ({ crc }, copy, into) {
        return this.read(copy, into) && crc32(into) === crc;
      }),
    46,
  ],
  [
    "a record that is not repaired from its CRC-32",
    /journal.* is damaged/,
    replacing(JournalFile, "scan", (scan) =>
      function (from) {
        return scan.call(this, from).map((span) =>
          span.isRepaired ? { ...span, record: undefined } : span
        );
      }),
    15,
  ],
  [
    "labels that stay ahead with the clock",
    /not labelled with the clock's time/,
    replacing(TimeLabels, "moved", () =>
      function () {
        return this;
      }),
    6,
  ],
  [
    "a prune that overlooks a loss",
    /was not held/,
    replacing(History, "changedContents", () => () => []),
    9,
  ],
];

const PLANTED_IN_MIRRORS: typeof PLANTED_BUGS = [
  [
    "a mirror that is called whole while chunks are only hot",
    /was reported as copied, and is gone/,
    replacing(HotCopies, "firstOnlyHot", () => () => Promise.resolve(undefined)),
  ],
  [
    "a mirror's journal that does not stop before a prune",
    /has lost its last copy/,
    replacing(JournalCopy, "extendTo", (extendTo) =>
      function (position) {
        return extendTo.call(this, position, Infinity);
      }),
    233,
  ],
  [
    "a mirror that does not keep what was dropped for the grace",
    /was reported as copied, and is gone|does not go back/,
    replacing(Dropped, "removeExpired", (remove) =>
      function () {
        return remove.call(this, { ignoreGrace: true });
      }),
    3,
  ],
];

for (const planted of [...PLANTED_BUGS, ...PLANTED_IN_MIRRORS]) {
  const [bug, complaint, plant, firstSeed = 1] = planted;
  Deno.test(`the simulation notices ${bug}`, async () => {
    using _planted = plant();
    const search = async () => {
      for (let seed = firstSeed; seed < firstSeed + MAX_SEEDS; seed++) {
        await simulate(seed, { mirror: PLANTED_IN_MIRRORS.includes(planted) });
      }
    };
    await assert.rejects(search, ({ cause }) => {
      assert.match(cause.message, complaint);
      return true;
    });
  });
}
