/** What clients and housekeeping do to a store. To simulate something new, add it to a list below. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import type { Policy } from "../../../lib/core/policy.ts";
import type { Store } from "../../../lib/store/store.ts";
import type { Database } from "../../../lib/system/sqlite.ts";
import { chunkOf, COLD_AFTER } from "../../support/store.ts";
import type { Chance } from "./chance.ts";
import { checkBytes, checkEntry, checkVerify } from "./checks.ts";
import type { SimulatedMirror } from "./mirror.ts";
import { type Attempt, FILES, stampOf, type Subtree } from "./model.ts";
import { compact, pin, prune, pruneOnShortDisk, purge } from "./pruning.ts";

/** What outlives a crash outside the store. */
export interface World {
  chance: Chance;
  subtrees: Subtree[];
  mirror?: SimulatedMirror;
  /** The true time. */
  time: number;
  /** How far the server's clock is ahead of it. */
  skew: number;
  hasJumped?: boolean;
  /** The same for all prunes between two starts, so that each knows what the others must hold. */
  releaseHolds?: boolean;
  /** Since the last start. */
  hasPurged?: boolean;
  /** Gives numbers that are used only once. */
  serial: number;
  /** Every chunk so far, so that files can share them. */
  chunks: Buffer[];
  /** The catalog of the running store. */
  db?: Database;
  /** Of each prune since the last start. */
  policies: Policy[];
  /** Free bytes, while the disk is short. */
  free?: number;
  /** Whether it has been short since the last start. */
  wasShort?: boolean;
}

/** What the store tolerates, and the jitter of the simulated clock. */
const CLOCK_SLACK_MS = 8000;

function someChunk({ chance, chunks }: World): Buffer {
  if (chunks.length > 0 && chance.percent(30)) return chance.pick(chunks);
  // A short pattern compresses, and a long one does not.
  const pattern = Buffer.from(
    Array.from({ length: chance.pick([8, 90]) }, () => chance.below(256)),
  );
  chunks.push(Buffer.alloc(1 + chance.below(chance.pick([90, 900])), pattern));
  return chunks.at(-1)!;
}

function someAttempt(world: World, subtree: Subtree): Attempt {
  const { chance } = world;
  const writes = new Map();
  for (let count = 1 + chance.below(3); count > 0; count--) {
    const chunks = Array.from({ length: chance.pick([0, 1, 1, 2, 3]) }, () => someChunk(world));
    writes.set(`${subtree.path}/${chance.pick(FILES)}`, chunks);
  }
  if (subtree.unanswered.length > 0 && chance.percent(80)) {
    writes.clear();
    writes.set(`${subtree.path}/${chance.pick(FILES)}`, subtree.unanswered.slice(0, 6));
  }
  subtree.unanswered = [...writes.values()].flat();
  const deletes = `${subtree.path}/${chance.pick([...FILES, "sub"])}`;
  const isFree = ![...writes.keys()].some((path) => path.startsWith(deletes));
  return { stamp: ++world.serial, writes, deletes: isFree ? deletes : undefined };
}

const idsOf = (chunks: Buffer[]) => chunks.map((bytes) => chunkOf(bytes).id);

async function sendChunks(store: Store, chunks: Buffer[]): Promise<void> {
  const missing = store.ingest.missing("", idsOf(chunks));
  await store.ingest.addChunks("", chunks.map(chunkOf).filter(({ id }) => missing.includes(id)));
}

/** Housekeeping may take a chunk that nothing uses yet. A client then sends it again. */
async function withChunks(store: Store, chunks: Buffer[], use: () => Promise<unknown>) {
  for (let tries = 1;; tries++) {
    await sendChunks(store, chunks);
    try {
      return await use();
    } catch (error) {
      if (error.code !== "chunks-missing" || tries === 3) throw error;
    }
  }
}

/** `contentOf` gives the fields of a change that name a file's bytes. */
async function commit(
  store: Store,
  world: World,
  subtree: Subtree,
  attempt: Attempt,
  contentOf,
  send,
) {
  const { stamp: mtime, writes, deletes } = attempt;
  const changes = [];
  for (const [path, chunks] of writes) {
    changes.push({ path, kind: "file", mtime, ...await contentOf(chunks) });
  }
  if (deletes) changes.push({ path: deletes, kind: "deleted", mtime: 0 });
  subtree.send(attempt);
  const sentAt = world.time + world.skew;
  await send(changes);
  subtree.observe(store.tree);
  assert.ok(attempt.time, `Commit ${mtime} was acknowledged and is not there.`);
  const time = store.tree.labels.timeOf(attempt.time);
  const isNow = time > sentAt - CLOCK_SLACK_MS && time < world.time + world.skew + CLOCK_SLACK_MS;
  assert.ok(isNow, `Commit ${mtime} is not labelled with the clock's time.`);
  subtree.unanswered = [];
}

async function upload(store: Store, world: World, subtree: Subtree): Promise<void> {
  using incoming = store.ingest.receive("");
  const receive = async (chunks: Buffer[]) => {
    await incoming.write(Buffer.concat(chunks));
    return incoming.finish();
  };
  const attempt = someAttempt(world, subtree);
  await commit(store, world, subtree, attempt, receive, (changes) => incoming.commit(changes));
}

async function pass(store: Store, world: World, subtree: Subtree): Promise<void> {
  const folder = { path: subtree.path, owner: world.chance.pick(["old", "old", "old", "new"]) };
  subtree.owners.push(folder.owner);
  const { damaged } = await store.folders.begin({
    ...folder,
    host: "h",
    source: "/",
    takeOver: true,
  });
  subtree.owners = [folder.owner];
  assert.deepEqual(damaged, []);

  const attempt = someAttempt(world, subtree);
  const key = `commit ${attempt.stamp}`;
  const send = (changes) =>
    withChunks(store, subtree.unanswered, () => store.ingest.commit("", { key, folder, changes }));
  await commit(store, world, subtree, attempt, (chunks) => ({ chunks: idsOf(chunks) }), send);

  const { restorePoint } = await store.folders.end({ ...folder, leftOutCount: 0, leftOut: [] });
  const newest = subtree.keptPoints.at(-1)?.time;
  assert.equal(stampOf(store.tree, restorePoint!), newest);
  assert.ok(newest! > attempt.time!, "The restore point is older than its pass.");
}

async function extendDraft(store: Store, world: World, subtree: Subtree): Promise<void> {
  const { key, chunks } = subtree.draft ?? { key: `draft ${++world.serial}`, chunks: [] };
  const more = subtree.unanswered.length > 0 ? subtree.unanswered.slice(0, 3) : [someChunk(world)];
  const piece = { draft: key, offset: Buffer.concat(chunks).length, chunks: idsOf(more) };
  // A draft whose last piece got no answer is left to expire.
  subtree.draft = undefined;
  await withChunks(store, more, () => store.ingest.addDraftPiece("", piece));
  subtree.draft = { key, chunks: [...chunks, ...more] };
}

/** Sends no chunk again, since acknowledged pieces must have survived any crash. */
async function finishDraft(store: Store, world: World, subtree: Subtree): Promise<void> {
  if (!subtree.draft) return await extendDraft(store, world, subtree);
  const { key, chunks } = subtree.draft;
  subtree.draft = undefined;
  if (world.chance.percent(25)) return await store.ingest.abandon("", [key], idsOf(chunks));
  const writes = new Map([[`${subtree.path}/${world.chance.pick(FILES)}`, chunks]]);
  const send = (changes) => store.ingest.commit("", { changes });
  await commit(
    store,
    world,
    subtree,
    { stamp: ++world.serial, writes },
    () => ({ draft: key }),
    send,
  );
}

async function read(store: Store, { chance, db, subtrees }: World): Promise<void> {
  const subtree = chance.pick(subtrees);
  subtree.observe(store.tree);
  const time = chance.pick([Infinity, ...subtree.moments]) - chance.below(2);
  const path = `${subtree.path}/${chance.pick(FILES)}`;
  const { entry, bytes } = checkEntry(store, db, subtree, path, time);
  if (!entry) return;
  const start = chance.pick([0, chance.below(entry.size + 1)]);
  const end = chance.pick([entry.size, start + chance.below(entry.size - start + 1)]);
  const rewarm = chance.percent(60);
  await checkBytes(store, entry, bytes, { start, end, rewarm });
  if (chance.percent(30)) await store.rewarmer.idle();
}

function cool(store: Store, world: World): Promise<void> {
  world.time += world.chance.pick([COLD_AFTER / 2, COLD_AFTER + 1000, COLD_AFTER + 1000]);
  return world.chance.percent(75) ? store.housekeeper.runRound() : store.housekeeper.reclaim(0);
}

export function verify(store: Store, { mirror }: World): Promise<void> {
  return mirror
    ? mirror.after("verify", () => checkVerify(store, (line) => mirror.explains(line)))
    : checkVerify(store);
}

/** Only one of these runs in a subtree at a time. */
export const WRITING = [
  upload,
  upload,
  pass,
  pass,
  pass,
  pass,
  pass,
  extendDraft,
  extendDraft,
  finishDraft,
  finishDraft,
  pin,
  pin,
  purge,
];
/** These run beside anything. */
export const BESIDE = [
  read,
  read,
  read,
  read,
  read,
  read,
  cool,
  cool,
  cool,
  verify,
  prune,
  prune,
  pruneOnShortDisk,
  compact,
];
