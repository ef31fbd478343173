/** Judges each restore point and version that leaves the store, as soon as it does. */
import assert from "node:assert/strict";
import { DAY, HOUR } from "../../../lib/core/limits.ts";
import type { Policy } from "../../../lib/core/policy.ts";
import type { TimeLabels } from "../../../lib/store/base/time_labels.ts";
import { stampOf, type Subtree, versionsOf } from "./model.ts";

/** The rules that the simulation uses, each with the length of its period. */
export const PERIODS = { all: 1, hourly: HOUR, daily: DAY };

function keeps(policy: Policy, stamps: number[], labels: TimeLabels): boolean {
  const [from, until, now] = stamps.map((stamp) => labels.timeOf(stamp));
  return Object.entries(policy).some(([rule, reach]) => {
    const boundary = Math.floor(until / PERIODS[rule]) * PERIODS[rule];
    return boundary > from && boundary > now - reach;
  });
}

/** The prunes that may have had an effect, and the time as they saw it. None was ahead of `now`. */
export interface Prunes {
  policies: Policy[];
  labels: TimeLabels;
  now: number;
}

export function observePoints(db, subtree: Subtree, { policies, labels, now }: Prunes): void {
  const rows = db.all("SELECT * FROM points WHERE folder = ? ORDER BY time", subtree.path);
  const before = subtree.keptPoints;
  for (const [i, point] of before.entries()) {
    const name = `The restore point ${point.time} of ${subtree.path}`;
    const row = rows.find(({ time }) => time === point.time);
    if (row) {
      assert.ok(
        subtree.isPinning || point.pinned === (row.pin !== null),
        `${name} changed its pin.`,
      );
      if (!point.pinned) point.pinnedAt = db.value("SELECT time FROM position");
      point.pinned = row.pin !== null;
      point.wasEverPinned ||= point.pinned;
      continue;
    }
    assert.ok(!point.pinned, `${name} was pinned and is gone.`);
    assert.ok(before[i + 1], `${name} was the newest and is gone.`);
    const stamps = [point.time, before[i + 1].time, now];
    const mayGo = policies.some((policy) => !keeps(policy, stamps, labels));
    assert.ok(mayGo, `${name} is gone, which no policy allowed.`);
    point.gone = true;
  }
  for (const { time } of rows.filter((row) => !before.some(({ time }) => time === row.time))) {
    assert.ok(time > (before.at(-1)?.time ?? 0), `The pruned restore point ${time} is back.`);
    subtree.points.push({ time, pinned: false });
  }
}

export function observeVersions(tree, subtree: Subtree, { policies, labels, now }: Prunes): void {
  const points = subtree.keptPoints;
  for (const [path, history] of subtree.histories) {
    const stored = versionsOf(tree, path).map(({ backedUpAt }) => stampOf(tree, backedUpAt));
    const before = history.filter(({ gone }) => !gone);
    for (const [i, version] of before.entries()) {
      if (stored.includes(version.time)) continue;
      const name = `The version of ${path} from ${version.time}`;
      assert.ok(policies.length > 0, `${name} is gone without a prune.`);
      version.gone = true;
      // A deletion that is wrongly gone shows as a file that is wrongly there.
      if (!version.bytes) continue;
      assert.ok(before[i + 1], `${name} was current and is gone.`);
      const until = history[history.indexOf(version) + 1].time;
      const isShown = points.some(({ time }) => version.time <= time && time < until);
      assert.ok(!isShown, `${name} is gone from a kept restore point.`);
      const mayGo = policies.some(({ all = 0 }) =>
        labels.timeOf(until) <= labels.timeOf(now) - all
      );
      assert.ok(mayGo, `${name} is gone, though it was replaced only lately.`);
    }
  }
}
