/** What a rebuild does when the cold tier is in a bucket: take it over, and mend a lost disk. */
import { LarderError } from "../../core/errors.ts";
import { ROOT, type TreePath } from "../../core/paths.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { counted, quoted } from "../../core/text.ts";
import { type Bucket, bucketIsAhead } from "../backends/bucket.ts";
import {
  claimBucket,
  isHeldBy,
  OWNER_OBJECT,
  readBucketFile,
  readOwner,
  writeBucketFile,
} from "../backends/bucket_lease.ts";
import type { Disk } from "../base/disk.ts";
import { readIdentity, writeIdentity } from "../base/identity.ts";
import { countDamaged, listDamaged } from "../catalog/damage.ts";
import { isPackName } from "../formats/names.ts";
import { JournalFile } from "../journal/file.ts";
import { Folders } from "../services/folders.ts";
import { releaseRetired } from "../upkeep/collecting.ts";
import { chainOf, endOf, fetchJournal, piecesAmong } from "../upkeep/journal_copy.ts";
import type { StoreParts } from "./start.ts";

/** Files named in the log. The count is always whole. */
const MAX_LOGGED = 20;

/** Makes this data directory the bucket's owner. If it has no store, the bucket's journal fills it. */
export async function takeOverBucket(
  disk: Disk,
  settings: Bucket,
  salvage: boolean,
): Promise<void> {
  const { bucket, url } = settings;
  const names = await bucket.list();
  const found = names.has(OWNER_OBJECT) ? await readOwner(bucket) : undefined;
  const pieces = piecesAmong(names);
  // Without a deed, the oldest generation is the one that is sure to be whole.
  const generation = found?.generation ?? Math.min(...pieces.map((piece) => piece.generation));
  const chain = chainOf(pieces, generation);
  const known = readBucketFile(disk);
  const isEmpty = readIdentity(disk) === undefined && !disk.list(".").includes("hot");
  if (isEmpty) {
    if (chain.length === 0) {
      const hint = "Check --cold-store and --s3-endpoint. Nothing was changed.";
      throw new LarderError("not-found", `${url} holds no Larder store to rebuild from.`, hint);
    }
    const hasHole = pieces.some((each) =>
      each.generation === generation && each.end > endOf(chain)
    );
    if (hasHole && !salvage) {
      throw new LarderError(
        "damaged",
        `The journal in ${url} lacks the piece that starts at byte ${
          endOf(chain)
        }, or has only a part of it.`,
        "Put that object back. If its upload was broken off there is none, so add --salvage: " +
          "it gives up for good all that was backed up from there on.",
      );
    }
    await writeBucketFile(disk, { url, runs: [], established: false, recovering: true });
    await fetchJournal(disk, bucket, chain);
  } else if (names.size === 0) return;
  using journal = await JournalFile.open(disk);
  const store = readIdentity(disk) ?? journal?.header()?.store ?? found?.store ?? "";
  if (isEmpty) await writeIdentity(disk, store);
  const claimant = { ...settings, disk, store };
  if (found && isHeldBy(claimant, found)) return;
  const isBehind = !journal || journal.generation < generation ||
    (journal.generation === generation && journal.size < endOf(chain));
  if (found?.store === store && isBehind) throw bucketIsAhead();
  if (!found && known?.established) await writeBucketFile(disk, { ...known, established: false });
  await claimBucket(claimant, found, true);
}

const SHOWING = `SELECT p.folder, p.time FROM points p, versions v WHERE v.id = ?1
  AND (?2 = p.folder OR substr(?2, 1, length(p.folder) + 1) = p.folder || '/') AND p.time >= v.time
  AND NOT EXISTS (SELECT 1 FROM versions WHERE entry = v.entry AND time > v.time AND time <= p.time)`;

/**
 * After a lost disk, the journal names versions whose bytes never left that disk. They go, so that
 * each file is its last version that did, and so do the restore points that would now be untrue.
 */
export async function forgetWhatWasOnlyHot(parts: StoreParts): Promise<void> {
  const { backend, coldIndex, db, disk, ledger, log, tree } = parts;
  const file = readBucketFile(disk);
  if (!file?.recovering) return;
  const indexed = coldIndex.packSizes();
  const names = [...(await backend.list()).keys()];
  // If a pack cannot be read, a missing chunk may be in it. Then all stay, as damaged.
  const isSure = names.every((name) => !isPackName(name, "zip") || indexed.has(name));
  const count = isSure ? countDamaged(db, ROOT) : 0;
  if (count > 0) log(`${counted(count, "version")} had not reached the bucket, among them:`);
  for (let logged = 0, left = count; left > 0; await yieldIfDue()) {
    const lost = listDamaged(db, tree, ROOT);
    for (const { path } of lost) if (logged++ < MAX_LOGGED) log(`  ${quoted(path)}`);
    const points = lost
      .flatMap(({ version, path }) =>
        db.all<{ folder: TreePath; time: number }>(SHOWING, version, path)
      )
      .map(({ folder, time }) => [`${time}`, [folder, time] as [TreePath, number]] as const);
    const versions = lost.map(({ version }) => version);
    await ledger.change((turn) =>
      turn.write({
        type: "prune",
        time: turn.time(),
        points: [...new Map(points).values()],
        versions,
      })
    );
    await releaseRetired(parts);
    left -= lost.length || left;
  }
  // A new head makes each client compare its folder with what the server now has.
  for (const { path, owner, host, source } of new Folders(parts).all()) {
    await ledger.change((turn) =>
      turn.write({ type: "claim", time: turn.time(), path, owner, host, source })
    );
  }
  await writeBucketFile(disk, { ...readBucketFile(disk)!, recovering: undefined });
}
