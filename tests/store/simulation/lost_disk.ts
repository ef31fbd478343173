/** Rebuilds from a copy of the mirror as a crash has left it, and compares that with what was promised. */
import assert from "node:assert/strict";
import { Repairs } from "../../../lib/store/base/coordination.ts";
import { MirrorRecovery } from "../../../lib/store/recovery/from_mirror.ts";
import { recoverStore } from "../../../lib/store/recovery/start.ts";
import { Reader } from "../../../lib/store/services/reader.ts";
import { COLD_AFTER } from "../../support/store.ts";
import { checkBytes } from "./checks.ts";
import { CrashingCatalog } from "./crashing_catalog.ts";
import { crashingDisk } from "./crashing_disk.ts";
import { Life } from "./life.ts";
import { CachedDirectory } from "./medium.ts";
import { keptVersions, type WholeState } from "./mirror.ts";
import { stampOf, versionsOf } from "./model.ts";
import type { World } from "./operations.ts";

export async function checkLostDisk(world: World): Promise<void> {
  const { chance, subtrees } = world;
  const { graceMs, isColdStore, reported, wholeStates } = world.mirror!;
  const past = graceMs > 0 && !isColdStore && wholeStates.length > 0 && chance.pick(wholeStates);
  const at = await withRebuilt(world, undefined, async (store) => {
    await checkWholeUntil(store, { stamp: reported, versions: keptVersions(subtrees) });
    for (const subtree of subtrees) {
      for (
        const { time, pinned, pinnedAt } of subtree.keptPoints.filter(({ time }) =>
          time <= reported
        )
      ) {
        const [row] = store.points.before(subtree.path, time + 1, 1);
        assert.equal(
          row?.time,
          time,
          `The restore point ${time} was reported as copied, and is gone.`,
        );
        const mustBePinned = pinned && !subtree.isPinning && pinnedAt <= reported;
        assert.ok(row.pin !== null || !mustBePinned, `The restore point ${time} has lost its pin.`);
      }
      for (const [path, history] of subtree.histories) {
        checkLastCopy(store, path, history, reported);
      }
    }
    return past && store.tree.labels.timeOf(past.stamp);
  });
  if (past) await withRebuilt(world, at, (store) => checkWholeUntil(store, past));
}

async function checkWholeUntil(store, { stamp, versions }: WholeState): Promise<void> {
  for (const [path, history] of versions) {
    const entries = versionsOf(store.tree, path);
    for (const { time, bytes } of history) {
      const entry = entries.find(({ backedUpAt }) => stampOf(store.tree, backedUpAt) === time);
      const isWhole = entry !== undefined && !entry.damaged;
      assert.ok(isWhole || time > stamp, `${path} of ${time} was reported as copied, and is gone.`);
      if (isWhole && bytes) await checkBytes(store, entry, bytes, { rewarm: false });
    }
  }
}

/** Whatever has been pruned since, a file that was copied still has that version or a later one. */
function checkLastCopy({ tree }, path: string, history, reported: number): void {
  const since = history.slice(Math.max(0, history.findLastIndex(({ time }) => time <= reported)));
  if (!(since[0]?.time <= reported) || since.some(({ bytes }) => !bytes)) return;
  const entry = tree.entry(path);
  const served = entry?.damaged ? entry.lastWhole : entry;
  assert.ok(
    served && stampOf(tree, served.backedUpAt) >= since[0].time,
    `${path} has lost its last copy.`,
  );
}

async function withRebuilt(world: World, at: number | undefined, check) {
  const life = new Life(world.chance, () => {});
  using catalog = new CrashingCatalog();
  await using opened = new AsyncDisposableStack();
  const options = {
    ...{ disk: crashingDisk(new CachedDirectory(), life, () => undefined), directory: "new", at },
    ...{ db: catalog.during(life, () => {}), coldAfter: COLD_AFTER, takesOver: true },
    places: [world.mirror!.placeFor(life, world.mirror!.root.copy())],
    // A clock that is not set leaves the labels as the mirror has them.
    now: () => 1,
    ...{ log() {}, repairs: new Repairs(() => {}), stopped: new AbortController().signal },
  };
  const recovery = await MirrorRecovery.begin("rebuild", options);
  const recovered = await recoverStore(options, opened);
  await recovery.finish(recovered);
  const { chunks, points, tree } = recovered.catalog;
  return await check({ points, tree, reader: new Reader(chunks, tree, recovered.chunks) });
}
