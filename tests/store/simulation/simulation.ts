/** One seed: a new data directory, and a dozen lives of the server that each end in a crash. */
import assert from "node:assert/strict";
import { DAY, HOUR, MINUTE, UNFINISHED_UPLOAD_MS } from "../../../lib/core/limits.ts";
// Loaded now, because the time that the first import takes would reorder the tasks of a seed.
import "../../../lib/store/formats/pack_merge.ts";
import { Repairs } from "../../../lib/store/base/coordination.ts";
import { repairSmallFiles } from "../../../lib/store/base/small_files.ts";
import { TimeLabels } from "../../../lib/store/base/time_labels.ts";
import { Store } from "../../../lib/store/store.ts";
import { COLD_AFTER, inThisThread, START } from "../../support/store.ts";
import { Chance } from "./chance.ts";
import { checkSubtree, isAboutCutPack, isHarmless, isRepair } from "./checks.ts";
import { CrashingCatalog } from "./crashing_catalog.ts";
import { crashingDisk } from "./crashing_disk.ts";
import { Life } from "./life.ts";
import { checkLostDisk } from "./lost_disk.ts";
import { CachedDirectory } from "./medium.ts";
import { MIRRORING, SimulatedMirror } from "./mirror.ts";
import { Subtree } from "./model.ts";
import { BESIDE, verify, type World, WRITING } from "./operations.ts";
import { observePoints, observeVersions, type Prunes } from "./removals.ts";
import { rot } from "./rot.ts";
import { seededTime } from "./seeded_time.ts";

export const CRASHES_PER_SEED = 12;
/** Enough that most lives meet their crash at work. The others crash once they are idle. */
const OPERATIONS_PER_TASK = 4;
/** Steps that are too rare for a countdown to meet them often. */
const RARE_STEPS = [
  "sync cold directory",
  "sync hot directory",
  "remove hot pack",
  "remove cold pack",
  "truncate hot pack",
  "truncate journal",
  "rename new journal",
  "sync journal directory",
  "remove journal",
];

export interface Settings {
  /** A kind of sync that the disk ignores. */
  ignore?: string;
  /** A step at which half of the lives are killed. */
  killAt?: string;
  /** Whether there is a mirror or a cold store, and the disk is taken for lost at each crash. */
  mirror?: boolean;
  trace?: (line: string) => void;
}

class Simulation implements Disposable {
  readonly #root = new CachedDirectory();
  readonly #world: World;
  #catalog = new CrashingCatalog();
  /** A clock never runs quite true. */
  #jitter = 0;
  /** There has been rot, and no verify has ended since. One fault at a time is what is promised. */
  #isRotten = false;
  #hasRotted = false;
  #rotWasHot = false;
  #isCatalogRotten = false;
  #wasEverShort = false;
  /** As of the last record that was observed. */
  #last = { labels: new TimeLabels(), stamp: 0 };
  /** A prune that a crash has cut off shows at the next start, when the clock may be another. */
  #atCrash?: Prunes;

  constructor(private readonly chance: Chance, private readonly settings: Settings) {
    const subtrees = [new Subtree("desk"), new Subtree("laptop")];
    this.#world = {
      chance,
      subtrees,
      time: START,
      skew: 0,
      serial: 0,
      chunks: [],
      policies: [],
      mirror: settings.mirror ? new SimulatedMirror(chance, this.#trace) : undefined,
    };
  }

  async run(): Promise<void> {
    for (let crashes = 0; crashes < CRASHES_PER_SEED; crashes++) {
      const life = this.#newLife();
      // The first start creates the directory, and so takes more steps than the others.
      const [share, steps] = crashes === 0 ? [50, 22] : [15, 9];
      if (this.chance.percent(share)) life.crashAt = this.chance.below(steps);
      const rotsCatalog = !this.#isRotten && this.chance.percent(8);
      await this.#live(
        life,
        (store) => rotsCatalog ? this.#workOnRottenCatalog(store) : this.#work(store, life),
      );
      if (this.#isCatalogRotten) {
        this.#loseCatalog();
        this.#world.mirror?.awaitRound();
      }
      this.#isCatalogRotten = false;
      this.#afterCrash(life);
      const { mirror } = this.#world;
      if (mirror?.isTrusted && mirror.reported > 0) {
        this.#trace("the disk is lost");
        await checkLostDisk(this.#world);
      }
    }
    const { mirror } = this.#world;
    if (mirror?.isAway) mirror.unplugOrPlug();
    await this.#live(this.#newLife(), async (store) => {
      await store.housekeeper.runRound();
      await store.housekeeper.reclaim(0);
      await verify(store, this.#world);
      if (!mirror) return;
      store.housekeeper.hurry();
      await store.housekeeper.runRound();
      await store.mirrors.copy();
      const { wholeUntil } = store.mirrors.replicators[0];
      assert.equal(
        wholeUntil,
        this.#world.db!.value("SELECT time FROM position"),
        "The mirror does not catch up.",
      );
      mirror.observe(store, this.#world);
    });
    if (mirror?.reported) await checkLostDisk(this.#world);
  }

  #trace = (line: string): void => this.settings.trace?.(line);

  #newLife(): Life {
    this.#trace("start");
    return new Life(this.chance, this.#trace, this.settings.ignore);
  }

  /** Starts the store, compares all of it with the model, and runs work until the crash. */
  async #live(life: Life, work: (store: Store) => Promise<void>): Promise<void> {
    const world = this.#world;
    const reported: string[] = [];
    let store: Store | undefined;
    let applied: number | undefined;
    const db = world.db = this.#catalog.during(life, () => {
      if (this.#isCatalogRotten) return;
      const before = applied;
      if (store) applied = db.value("SELECT applied FROM position");
      try {
        if (applied !== before) this.#observe(store!, db);
      } catch (error) {
        // Thrown from here, it would be the store's to handle.
        reported.push(error.message);
      }
    });
    this.#wasEverShort ||= world.wasShort === true;
    world.wasShort = false;
    if (world.mirror) world.mirror.hasMoved = world.mirror.isAway;
    try {
      const disk = crashingDisk(this.#root, life, () => world.free);
      if (world.mirror) await repairSmallFiles(disk, new Repairs(() => {}));
      store = await Store.open({
        disk,
        db,
        places: world.mirror && [world.mirror.placeFor(life)],
        mirrorGrace: world.mirror?.graceMs,
        now: () => world.time + world.skew + this.#jitter,
        log: (line) => {
          const isExpected = isHarmless(line, life.failing > 0 || world.wasShort!) ||
            (world.mirror &&
              (world.mirror.explains(line) || isRepair(line) ||
                life.failing > 0 && /disk/.test(line))) ||
            (this.#wasEverShort && isAboutCutPack(line)) || (this.#hasRotted && isRepair(line));
          if (!life.crashed && !isExpected && !this.#isCatalogRotten) reported.push(line);
        },
        coldAfter: COLD_AFTER,
        silentAfter: Infinity,
        compressor: {
          ...inThisThread,
          run: (job) => this.chance.delay().then(() => inThisThread.run(job)),
        },
      });
      store.mirrors.changed.listen(() =>
        !life.crashed && !this.#isCatalogRotten && world.mirror!.observe(store!, world)
      );
      life.starting = false;
      life.crashAt = Infinity;
      this.#observe(store, db);
      world.policies = [];
      this.#atCrash = undefined;
      world.releaseHolds = this.chance.percent(60);
      world.hasPurged = false;
      for (const subtree of world.subtrees) {
        subtree.settle();
        await checkSubtree(store, db, subtree);
      }
      // Not always, since it reads back the packs that cooling must not trust after a start.
      if (this.chance.percent(25)) {
        await verify(store, world).catch((error) => this.#excuse(error, life));
        // A repair in a hot pack is not synced, so it may have to be made again.
        this.#isRotten = this.#rotWasHot;
      }
      await work(store);
    } catch (error) {
      if (reported.length === 0 && (store || !life.crashed)) throw error;
    } finally {
      life.crashed = true;
      this.#atCrash ??= this.#prunes();
      await store?.[Symbol.asyncDispose]();
    }
    assert.deepEqual(reported, []);
  }

  /** Brings the model up to date with a record that the catalog has just taken. */
  #observe(store: Store, db): void {
    this.#last = { labels: store.tree.labels, stamp: db.value("SELECT time FROM position") };
    const prunes = this.#atCrash ?? this.#prunes();
    for (const subtree of this.#world.subtrees) {
      subtree.observe(store.tree);
      observePoints(db, subtree, prunes);
      if (prunes.policies.length > 0) observeVersions(store.tree, subtree, prunes);
    }
  }

  #prunes(): Prunes {
    const [{ policies, skew, time }, { labels, stamp }] = [this.#world, this.#last];
    return { policies, labels, now: Math.max(time + skew + 1000 + labels.offset, stamp) };
  }

  async #work(store: Store, life: Life): Promise<void> {
    const { chance, settings: { killAt } } = this;
    const { mirror, subtrees } = this.#world;
    life.crashAt = chance.percent(25) ? chance.pick(RARE_STEPS) : chance.below(mirror ? 160 : 48);
    if (killAt && chance.percent(50)) life.crashAt = killAt;
    life.failing = chance.pick([0, 0, 0, 4, 15]);
    const tasks = [
      ...subtrees.map((subtree) => this.#task(store, life, WRITING, subtree)),
      this.#task(store, life, BESIDE),
      this.#task(store, life, BESIDE),
      ...mirror ? [this.#task(store, life, MIRRORING)] : [],
    ];
    for (const result of await Promise.allSettled(tasks)) {
      if (result.status === "rejected") throw result.reason;
    }
  }

  async #task(store: Store, life: Life, operations, subtree?: Subtree): Promise<void> {
    for (let left = OPERATIONS_PER_TASK; left > 0; left--) {
      await this.chance.delay();
      if (life.crashed) return;
      const operation = this.chance.pick(operations);
      const name = `${operation.name} ${subtree?.path ?? ""}`.trim();
      this.#world.time += this.chance.pick([0, 1, 1000]);
      this.#jitter = this.chance.pick([0, 1000, -1000]);
      this.#trace(name);
      try {
        await operation(store, this.#world, subtree);
        this.#trace(`${name} is done`);
      } catch (error) {
        this.#excuse(error, life);
      }
    }
  }

  /** Throws the error again unless a fault of this life explains it. */
  #excuse(error, life: Life): void {
    const { mirror, wasShort } = this.#world;
    const isDiskError = /^disk-(full|error)$/.test(error.code) ||
      /disk is full/.test(error.message) ||
      (mirror && /simulated|has changed while it was/.test(error.message));
    const isExcused = life.crashed || (life.failing > 0 && isDiskError) ||
      (wasShort && error.code === "disk-full") ||
      (mirror?.hasMoved && mirror.explains(error.message));
    if (!isExcused || error instanceof assert.AssertionError) throw error;
  }

  #loseCatalog(): void {
    this.#trace("the catalog is lost");
    this.#catalog[Symbol.dispose]();
    this.#catalog = new CrashingCatalog();
  }

  /** Lets all that deletes run on a catalog that is wrong. The next start must find everything. */
  async #workOnRottenCatalog(store: Store): Promise<void> {
    this.#trace("the catalog rots");
    this.#isCatalogRotten = true;
    this.#catalog.rot(this.chance);
    const policy = { all: Infinity };
    this.#world.policies.push(policy);
    this.#world.time += COLD_AFTER + 3000;
    for (
      const work of [
        () => store.pruner.prune(policy),
        () => store.housekeeper.runRound(),
        () => store.compactor.compact(),
      ]
    ) await work().catch(() => {});
  }

  #afterCrash(life: Life): void {
    const { chance } = this;
    const isAimed = life.crashAt === this.settings.killAt;
    if (!isAimed && chance.percent(55)) {
      this.#trace("power loss");
      this.#root.losePower(chance);
      this.#catalog.losePower();
      this.#world.mirror?.root.losePower(chance);
      this.#world.mirror?.harm();
      const rotted = !this.#isRotten && chance.percent(25) && rot(this.#root, chance);
      if (rotted) {
        this.#trace(rotted);
        this.#isRotten = this.#hasRotted = true;
        this.#rotWasHot = rotted.endsWith("hot");
      }
    } else this.#trace("kill");
    if (chance.percent(8)) this.#loseCatalog();
    if (chance.percent(this.#world.skew === 0 ? 8 : 60)) {
      const skews = [HOUR, 3 * DAY, 400 * DAY].flatMap((ms) => [ms, -ms]);
      this.#world.skew = this.#world.skew === 0 ? chance.pick(skews) : 0;
      this.#world.hasJumped = true;
      this.#trace(`the clock jumps, and is off by ${this.#world.skew}`);
      for (const subtree of this.#world.subtrees) subtree.draft = undefined;
    }
    if (chance.percent(8)) {
      this.#trace("unfinished uploads expire");
      this.#world.time += chance.pick([1, 1, 400]) * UNFINISHED_UPLOAD_MS + MINUTE;
      for (const subtree of this.#world.subtrees) subtree.draft = undefined;
    }
  }

  [Symbol.dispose](): void {
    this.#catalog[Symbol.dispose]();
  }
}

/** Rejects when work hangs or a rejection goes unhandled, so that these name their seed too. */
function watchdog(cleanup: DisposableStack): Promise<never> {
  const { promise, reject } = Promise.withResolvers<never>();
  const timer = setTimeout(() => reject(new Error("The store hangs.")), MINUTE);
  const onRejection = (event: PromiseRejectionEvent): void => {
    event.preventDefault();
    reject(event.reason);
  };
  addEventListener("unhandledrejection", onRejection);
  cleanup.defer(() => removeEventListener("unhandledrejection", onRejection));
  cleanup.defer(() => clearTimeout(timer));
  return promise;
}

/** Runs one seed. Calls must not overlap, because it replaces the timers of the process. */
export async function simulate(seed: number, settings: Settings = {}): Promise<void> {
  const chance = new Chance(seed);
  using cleanup = new DisposableStack();
  const trouble = watchdog(cleanup);
  cleanup.use(seededTime(chance));
  try {
    await Promise.race([cleanup.use(new Simulation(chance, settings)).run(), trouble]);
  } catch (cause) {
    const { ignore, killAt, mirror } = settings;
    const replay = `deno task simulate --seed ${seed} --crashes ${CRASHES_PER_SEED} --trace` +
      (ignore ? ` --ignore "${ignore}"` : "") + (killAt ? ` --kill-at "${killAt}"` : "") +
      (mirror ? " --mirror" : "");
    throw new Error(`Seed ${seed} failed. Replay it with: ${replay}`, { cause });
  }
}
