/** What a rebuild does when the cold tier is in a bucket: take it over, and mend a lost disk. */
import { LarderError } from "../../core/errors.ts";
import { ROOT } from "../../core/paths.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { counted, quoted } from "../../core/text.ts";
import { type Disk, writeDurably } from "../../system/disk.ts";
import type { Backend } from "../backends/backend.ts";
import {
  BucketLease,
  type BucketSettings,
  readBucketFile,
  writeBucketFile,
} from "../backends/bucket_lease.ts";
import { hasFile } from "../base/disk.ts";
import { readIdentity, writeIdentity } from "../base/small_files.ts";
import {
  HOT_DIRECTORY,
  JOURNAL_DIRECTORY,
  journalPath,
  type JournalPiece,
  piecesAmong,
} from "../formats/file_names.ts";
import { isBehind } from "../formats/journal_records.ts";
import { JournalFile } from "../journal/file.ts";
import { releasePruned } from "../upkeep/collecting.ts";
import { bucketIsAhead, chainOf, endOf } from "../upkeep/off_site_copy.ts";
import { type BucketState, decideBucket, type DirectoryState, type Purpose } from "./decision.ts";
import type { Recovered, RecoveryOptions } from "./start.ts";

/** Files named in the log. The count is always whole. */
const MAX_LOGGED = 20;

/** Makes this data directory the bucket's owner. If it has no store, the bucket's journal fills it. */
export async function takeOverBucket(
  purpose: Purpose,
  disk: Disk,
  settings: BucketSettings,
): Promise<void> {
  const { backend, url } = settings;
  const lease = new BucketLease(settings, disk);
  const listed = await backend.list();
  const owner = await lease.ownerIn(listed);
  for (const { name, isTorn } of piecesAmong(listed)) {
    using inspection = isTorn && backend.mayRepair(name) ? await backend.inspect(name) : undefined;
    if (inspection?.state === "whole") listed.set(name, inspection.size);
  }
  const pieces = piecesAmong(listed);
  // Without an owner, the oldest generation is the one that is sure to be whole.
  const generation = owner?.generation ?? Math.min(...pieces.map((piece) => piece.generation));
  const chain = chainOf(pieces, generation);
  const size = endOf(chain);

  async function directoryState(): Promise<DirectoryState> {
    if (readIdentity(disk) === undefined && !hasFile(disk, HOT_DIRECTORY)) return "empty";
    if (owner && lease.isOurs(owner)) return "owner";
    using journal = await JournalFile.open(disk);
    const isSameStore = owner &&
      owner.store === (readIdentity(disk) ?? journal?.header()?.store ?? owner.store);
    return isSameStore && isBehind(journal, { generation, size }) ? "behind" : "other";
  }
  function bucketState(): BucketState {
    if (size === 0) return listed.size === 0 ? "empty" : "no journal";
    const hasHole = pieces.some((piece) => piece.generation === generation && piece.end > size);
    return hasHole ? "journal with a hole" : "whole journal";
  }

  switch (decideBucket(purpose, await directoryState(), bucketState())) {
    case "leave":
      return;
    case "refuse: bucket is ahead":
      throw bucketIsAhead();
    case "refuse: no store": {
      const hint = "Check --cold-store and --s3-endpoint. Nothing was changed.";
      throw new LarderError("not-found", `${url} holds no Larder store to rebuild from.`, hint);
    }
    case "refuse: hole":
      throw new LarderError(
        "damaged",
        `The journal in ${url} lacks the piece that starts at byte ${size}, or has only a part of it.`,
        "Put that object back. If its upload was broken off there is none, so add --salvage: " +
          "it gives up for good all that was backed up from there on.",
      );
    case "fetch journal":
      await writeBucketFile(disk, { url, runs: [], established: false, recovering: true });
      await fetchJournal(disk, backend, chain);
  }
  if (readIdentity(disk) === undefined) {
    using journal = await JournalFile.open(disk);
    await writeIdentity(disk, journal?.header()?.store ?? owner?.store ?? "");
  }
  const known = readBucketFile(disk);
  if (!owner && known?.established) await writeBucketFile(disk, { ...known, established: false });
  await lease.takeOver(owner);
}

async function fetchJournal(disk: Disk, backend: Backend, chain: JournalPiece[]): Promise<void> {
  disk.makeDirectory(JOURNAL_DIRECTORY);
  await writeDurably(disk, journalPath(chain[0].generation), async (file) => {
    for (const { name, start, end } of chain) {
      file.write(await backend.get(name, 0, end - start), start);
    }
  });
}

/**
 * After a lost disk, the journal names versions whose bytes never left that disk. They go, so that
 * each file is its last version that did, and so do the restore points that would now be untrue.
 */
export async function forgetWhatWasOnlyHot(
  { catalog, chunks, journal }: Recovered,
  { disk, log }: Pick<RecoveryOptions, "disk" | "log">,
): Promise<void> {
  if (!readBucketFile(disk)?.recovering) return;
  // If a pack cannot be read, a missing chunk may be in it. Then all stay, as damaged.
  const isSure = (await chunks.cold.unreadablePacks()).length === 0;
  const count = isSure ? catalog.tree.damagedCount(ROOT) : 0;
  if (count > 0) log(`${counted(count, "version")} had not reached the bucket, among them:`);
  for (let logged = 0, left = count; left > 0; await yieldIfDue()) {
    const lost = catalog.tree.damagedVersions(ROOT);
    for (const { path } of lost) if (logged++ < MAX_LOGGED) log(`  ${quoted(path)}`);
    const versions = lost.map(({ version }) => version);
    const points = catalog.points.showing(versions);
    await journal.write({ type: "prune", points, versions });
    await releasePruned({ catalog, chunks });
    left -= lost.length || left;
  }
  // A new head makes each client compare its folder with what the server now has.
  for (const { path, owner, host, source } of catalog.folders.all()) {
    await journal.write({ type: "claim", path, owner, host, source });
  }
  await writeBucketFile(disk, { ...readBucketFile(disk)!, recovering: undefined });
}
