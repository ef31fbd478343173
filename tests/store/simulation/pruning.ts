/** The operations that remove history or protect it. */
import assert from "node:assert/strict";
import { DAY, HOUR, MINUTE } from "../../../lib/core/limits.ts";
import type { Policy } from "../../../lib/core/policy.ts";
import type { Store } from "../../../lib/store/store.ts";
import { FILES, stampOf, type Subtree, versionsOf } from "./model.ts";
import type { World } from "./operations.ts";
import { PERIODS } from "./removals.ts";

export async function prune(store: Store, world: World): Promise<void> {
  const { chance, subtrees } = world;
  world.time += chance.pick([0, 0, 0, MINUTE, MINUTE, HOUR, HOUR, 5 * HOUR]);
  const rules = Object.keys(PERIODS).filter(() => chance.percent(45));
  const policy: Policy = Object.fromEntries(
    rules.map((rule) => [rule, chance.pick([0, MINUTE, HOUR, 6 * HOUR, 3 * DAY, Infinity])]),
  );
  const dryRun = chance.percent(10);
  const older = subtrees.flatMap(({ keptPoints }) => keptPoints.slice(0, -1));
  const { releaseHolds } = world;
  if (!dryRun) world.policies.push(policy);
  const mustHold = subtrees.map((subtree) => firstBeforeALoss(subtree, world));
  await store.pruner.prune(policy, {
    dryRun,
    releaseHolds,
    waste: chance.pick([0, 0.1]),
    lagMs: 0,
  });
  if (!releaseHolds) {
    const lost = mustHold.filter((isHeld) => !isHeld());
    assert.ok(world.hasPurged || lost.length === 0, "The state before a loss was not held.");
    return;
  }
  if (dryRun || Object.values(policy).some((reach) => reach > 0)) return;
  const spared = older.filter(({ gone, wasEverPinned }) => !gone && !wasEverPinned);
  assert.deepEqual(spared, [], "A policy that keeps nothing kept a restore point.");
}

/** Gives a check that the oldest restore point stays, if it is recent and has content that is gone. */
function firstBeforeALoss(subtree: Subtree, world: World): () => boolean {
  const [point] = subtree.keptPoints;
  const all = () => [...subtree.histories.values()];
  const isAlone = (version) =>
    all().flat().filter(({ bytes }) => version.bytes && bytes?.equals(version.bytes)).length === 1;
  const isDue = point && !world.hasJumped && world.time - point.time < 20 * DAY;
  const lost = (isDue ? all() : []).flatMap((history) => {
    const then = history.findLast(({ time }) => time <= point.time);
    return then && !then.gone && then !== history.at(-1) && isAlone(then) ? [then] : [];
  });
  // A client may bring the content back meanwhile.
  return () => !lost.some(isAlone) || !point.gone;
}

/** So little is free that packs must be cut back as they are emptied. */
export async function pruneOnShortDisk(store: Store, world: World): Promise<void> {
  world.wasShort = true;
  world.free = world.chance.below(1500);
  try {
    await prune(store, world);
  } finally {
    world.free = undefined;
  }
}

export function compact(store: Store): Promise<void> {
  return store.compactor.compact();
}

export async function pin(store: Store, { chance }: World, subtree: Subtree): Promise<void> {
  const point = chance.pick(subtree.keptPoints);
  if (!point) return;
  const pinned = !point.pinned;
  subtree.isPinning = true;
  try {
    const { time } = await store.points[pinned ? "pin" : "unpin"](
      subtree.path,
      store.tree.labels.timeOf(point.time),
    );
    // If the point was pruned first, the moment stands for the one before it.
    const chosen = subtree.points.find((point) => point.time === stampOf(store.tree, time))!;
    assert.ok(chosen === point || point.gone, "The pin went to another restore point.");
    assert.equal(chosen.pinned, pinned);
  } catch (error) {
    if (error.code !== "not-found" || !point.gone) throw error;
  }
  subtree.isPinning = false;
}

export async function purge(store: Store, world: World, subtree: Subtree): Promise<void> {
  const purged = `${subtree.path}/${world.chance.pick([...FILES, "sub"])}`;
  subtree.purging.push(purged);
  world.hasPurged = true;
  await store.pruner.purge(purged).catch((error) => {
    if (error.code !== "not-found") throw error;
  });
  subtree.observe(store.tree);
  subtree.purging = [];
  for (const path of [purged, ...subtree.histories.keys()]) {
    if (`${path}/`.startsWith(`${purged}/`)) assert.deepEqual(versionsOf(store.tree, path), []);
  }
}
