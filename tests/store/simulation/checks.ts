/** Compares a store with the model. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { type Subtree, versionsOf } from "./model.ts";

export async function checkBytes(store, entry, bytes, { start = 0, end = bytes.length, rewarm }) {
  using file = store.reader.open(entry, { rewarm });
  const pieces = [];
  for await (const piece of file.read(start, end)) pieces.push(Buffer.from(piece));
  const isRight = Buffer.concat(pieces).equals(bytes.subarray(start, end));
  assert.ok(isRight, `Version ${entry.version} of ${entry.path} has wrong bytes.`);
}

/** Gives the entry of a path at a moment, if the model agrees that there is one. */
export function checkEntry(store, subtree: Subtree, path: string, time: number, at = time) {
  const entry = store.tree.entry(path, at);
  const expected = subtree.at(path, time);
  assert.deepEqual(
    { path, at, file: entry && [Date.parse(entry.mtime), entry.size] },
    { path, at, file: expected && [expected.stamp, expected.bytes.length] },
  );
  return entry;
}

/** Every version with its bytes, every restore point and the claim. Nothing else may be running. */
export async function checkSubtree(store, db, subtree: Subtree): Promise<void> {
  subtree.settle(store.tree);
  for (const [path, history] of subtree.histories) {
    const entries = versionsOf(store.tree, path);
    const stored = entries.map(({ backedUpAt, kind, mtime, size }) =>
      kind === "deleted"
        ? [Date.parse(backedUpAt)]
        : [Date.parse(backedUpAt), Date.parse(mtime), size]
    );
    const expected = history.map(({ time, stamp, bytes }) =>
      bytes ? [time, stamp, bytes.length] : [time]
    );
    assert.deepEqual({ path, versions: stored }, { path, versions: expected });
    for (const [i, { bytes }] of history.entries()) {
      if (bytes) await checkBytes(store, entries[i], bytes, { rewarm: false });
    }
  }
  const points = db.column("SELECT time FROM points WHERE folder = ?", subtree.path);
  for (const [point, time] of subtree.points) {
    assert.ok(points.includes(point), `The restore point ${point} of ${subtree.path} is gone.`);
    for (const path of subtree.histories.keys()) checkEntry(store, subtree, path, time, point);
  }
  const owner = store.folders.all().find(({ path }) => path === subtree.path)?.owner;
  assert.ok(subtree.owners.includes(owner), `${subtree.path} has the wrong owner, ${owner}.`);
  subtree.owners = [owner];
}

export async function checkVerify(store): Promise<void> {
  await store.scrubber.verify();
  const { error, damaged, notes } = store.scrubber.verification();
  if (error) {
    throw Object.assign(new Error(`Verify failed: ${error.message}`), { code: error.code });
  }
  assert.deepEqual({ damaged, notes }, { damaged: [], notes: [] });
}

/** A power loss may tear what was never acknowledged. Any other line reports damage. */
export function isHarmless(line: string, failing: boolean): boolean {
  return /^Cut an unfinished record|^The hot pack \S+ has damaged or torn chunks/.test(line) ||
    (failing && /^Could not rewarm .*(disk|simulated)/.test(line));
}
