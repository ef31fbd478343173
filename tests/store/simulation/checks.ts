/** Compares a store with the model. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Catalog } from "../../../lib/store/catalog/catalog.ts";
import { Moment } from "../../../lib/store/catalog/moments.ts";
import { stampOf, type Subtree, versionsOf } from "./model.ts";

export async function checkBytes(store, entry, bytes, { start = 0, end = bytes.length, rewarm }) {
  using file = store.reader.open(entry, { rewarm });
  const pieces = [];
  for await (const piece of file.read(start, end)) pieces.push(Buffer.from(piece));
  const isRight = Buffer.concat(pieces).equals(bytes.subarray(start, end));
  assert.ok(isRight, `Version ${entry.version} of ${entry.path} has wrong bytes.`);
}

/** The moment whose tree the store shows for another: itself, or the kept restore point before it. */
function shownMoment(db, subtree: Subtree, at: number): number {
  const shown = new Moment(db, new Catalog(db).labels.timeOf(at)).of(subtree.path);
  const kept = subtree.keptPoints.map(({ time }) => time);
  const before = kept.findLast((time) => time <= at) ?? 0;
  const after = kept.find((time) => time > at);
  const isThinned = subtree.points.some(({ time, gone }) => gone && before < time && time < after!);
  const allowed = after === undefined ? [at] : isThinned ? [before] : [at, before];
  assert.ok(allowed.includes(shown), `${subtree.path} at ${at} shows the moment ${shown}.`);
  return shown;
}

/** Gives the entry of a path at a moment and its bytes, if the model agrees that there is one. */
export function checkEntry(store, db, subtree: Subtree, path: string, at: number) {
  const time = store.tree.labels.timeOf(at);
  at = store.tree.labels.stampAt(time);
  const entry = store.tree.entry(path, time);
  const expected = subtree.at(path, shownMoment(db, subtree, at));
  assert.deepEqual(
    { path, at, file: entry && [Date.parse(entry.mtime), entry.size] },
    { path, at, file: expected && [expected.stamp, expected.bytes.length] },
  );
  return { entry, bytes: expected?.bytes };
}

/** Every version with its bytes, every restore point and the claim. Nothing else may be running. */
export async function checkSubtree(store, db, subtree: Subtree): Promise<void> {
  for (const [path, all] of subtree.histories) {
    const history = all.filter(({ gone }) => !gone);
    const entries = versionsOf(store.tree, path);
    const stored = entries.map(({ backedUpAt, kind, mtime, size }) =>
      kind === "deleted"
        ? [stampOf(store.tree, backedUpAt)]
        : [stampOf(store.tree, backedUpAt), Date.parse(mtime), size]
    );
    const expected = history.map(({ time, stamp, bytes }) =>
      bytes ? [time, stamp, bytes.length] : [time]
    );
    assert.deepEqual({ path, versions: stored }, { path, versions: expected });
    for (const [i, { bytes }] of history.entries()) {
      if (bytes) await checkBytes(store, entries[i], bytes, { rewarm: false });
    }
  }
  for (const at of [...subtree.points.map(({ time }) => time), Infinity]) {
    for (const path of subtree.histories.keys()) checkEntry(store, db, subtree, path, at);
  }
  const owner = db.value("SELECT owner FROM folders WHERE path = ?", subtree.path);
  assert.ok(subtree.owners.includes(owner), `${subtree.path} has the wrong owner, ${owner}.`);
  subtree.owners = [owner];
}

export async function checkVerify(store, isExpected = (_line: string) => false): Promise<void> {
  await store.scrubber.verify();
  const { error, damaged, notes } = store.scrubber.verification();
  if (error) {
    throw Object.assign(new Error(`Verify failed: ${error.message}`), { code: error.code });
  }
  assert.deepEqual(damaged, []);
  // The caller knows whether the disk has been full, and excuses this only then.
  const skipped = notes.find((line) => line.startsWith("The disk is too full to compare"));
  assert.deepEqual(
    notes.filter((line) => !isRepair(line) && !isExpected(line) && line !== skipped),
    [],
  );
  if (skipped) throw Object.assign(new Error(skipped), { code: "disk-full" });
}

export function isRepair(line: string): boolean {
  return /^Repaired |^Wrote .* anew|^Sent the damaged/.test(line);
}

/** A power loss can make the catalog forget that a pack was cut back. The start then rereads it. */
export function isAboutCutPack(line: string): boolean {
  return /^The hot pack \S+ is shorter than it was/.test(line);
}

/** A power loss may tear what was never acknowledged. Any other line reports damage. */
export function isHarmless(line: string, failing: boolean): boolean {
  return /^Cut an unfinished record|^The hot pack \S+ has damaged or torn chunks|^Repaired the hot pack/
    .test(line) ||
    (failing && /^(Rewarming .* failed|Cannot write the parity .*): .*(disk|simulated)/.test(line));
}
