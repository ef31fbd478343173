/** The catalog's names as journal records. Applied in order, they give the same names again. */
import { totalSize } from "../../core/chunks.ts";
import { EtagBuilder, etagOf } from "../../core/etag.ts";
import { type Metadata, pickMetadata } from "../../core/metadata.ts";
import { isWithin, parentOf, type TreePath } from "../../core/paths.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { type Database, PAGE_ROWS } from "../../system/sqlite.ts";
import {
  headerRecord,
  type JournalRecord,
  type Records,
  type VersionRecord,
} from "../formats/journal_records.ts";
import { AlertTable } from "./alerts.ts";
import { FolderTable, type PointRow } from "./folders.ts";
import { PointGaps } from "./point_gaps.ts";
import { History } from "./history.ts";
import { foundCorrupt } from "./integrity.ts";
import { ETAG, METADATA, PATH } from "./sql.ts";
import { Tree } from "./tree.ts";
import { type Draft, Uncommitted } from "./uncommitted.ts";

/** Chunks listed in one commit record. Beyond that, lists go before it as draft records. */
const COMMIT_CHUNKS = 20_000;

const VERSIONS_BY_TIME = `SELECT v.time, v.id, ${PATH} AS path, v.synced, ${METADATA}, v.size,
  ${ETAG} AS etag
  FROM versions v LEFT JOIN entries e ON e.id = v.entry LEFT JOIN dirs d ON d.id = e.dir
  WHERE (v.time, v.id) > (?, ?) AND v.time <= ? ORDER BY v.time, v.id`;

interface VersionRow extends Pick<Metadata, "kind" | "mtime"> {
  time: number;
  id: number;
  path: TreePath | null;
  synced: number;
  size: number;
  etag: string | null;
}

/** A version, and whether it came from a pass over a folder that holds it. */
interface CommittedVersion {
  version: VersionRecord;
  synced: boolean;
}

/**
 * Whatever a later record can change is read at once, and the rest as it is asked for. Claims follow
 * commits, so that their time is the folder's head.
 */
export function snapshot(
  db: Database,
  { store, time, nextVersion }: { store: string; time: number; nextVersion: number },
): Records {
  type Token = JournalRecord<"token">;
  const [tree, folders] = [new Tree(db), new FolderTable(db)];
  const clock = tree.clockState();
  const sections: Records[] = [
    [{ ...headerRecord(store, time, nextVersion), gaps: new History(db).gaps() }],
    // Before the commits, whose chunks are last used at the time that this gives them.
    db.get("SELECT 1 FROM clock") ? [{ type: "clock", time, ...clock }] : [],
    commits(db, time, folders.paths()),
    ...new Uncommitted(db).drafts().map((draft) => draftRecords(tree, draft)),
    folders.all().map(({ head, ...claim }) => ({ type: "claim", time: head, ...claim })),
    points(db, time),
    db.all<Token>("SELECT time, id, hash, name, role, prefix, quota FROM tokens ORDER BY id")
      .map((token): Token => ({ ...token, type: "token", quota: token.quota ?? undefined })),
    db.all<PointRow>("SELECT * FROM points WHERE pin NOT NULL")
      .map(({ folder, time: point, pin }) => ({ type: "pin", time, folder, point, note: pin })),
    db.all<{ folder: TreePath; until: number }>("SELECT * FROM thinned")
      .map(({ folder, until }) => ({ type: "prune", time, thinned: [[folder, until]] })),
    db.all<PointRow>("SELECT * FROM points WHERE held_since NOT NULL")
      .map((row) => ({ type: "prune", time, held: [[row.folder, row.time, row.held_since!]] })),
    db.all<{ folder: TreePath; until: number }>("SELECT * FROM reported_changes")
      .map((row) => ({ type: "reported", time, ...row })),
    new AlertTable(db).all().map((stored) => ({ type: "alert", time, ...stored })),
  ];
  return async function* () {
    for (const section of sections) yield* section;
  }();
}

/** Checks each version as it goes, so that a corrupt catalog never replaces a good journal. */
async function* commits(
  db: Database,
  upTo: number,
  claimed: TreePath[],
): AsyncGenerator<JournalRecord> {
  const tree = new Tree(db);
  let batch: CommittedVersion[] = [];
  let [batchTime, listed, count] = [0, 0, 0];
  const after = (last?: VersionRow): number[] => [last?.time ?? -Infinity, last?.id ?? 0, upTo];
  for (const row of db.rows(VERSIONS_BY_TIME, after)) {
    const { time, id, path, size, etag } = row;
    if (batch.length > 0 && time !== batchTime) {
      yield commitOf(db, batchTime, batch, claimed);
      [batch, listed] = [[], 0];
    }
    await yieldIfDue();
    if (path === null) throw foundCorrupt(db, `version ${id} has no path`);
    const version: VersionRecord = { id, path, ...pickMetadata(row) };
    if (row.kind === "file") {
      const chunks = listed < COMMIT_CHUNKS ? tree.chunkList(id, 0) : [];
      const fits = totalSize(chunks) === size;
      const found = fits
        ? etagOf(chunks.map(([id]) => id))
        : yield* draftRecords(tree, { version: id, key: `version ${id}`, size, time });
      if (found !== etag) throw foundCorrupt(db, `version ${id} has the wrong chunks`);
      Object.assign(version, { size }, fits ? { chunks } : { etag });
    }
    batch.push({ version, synced: row.synced === 1 });
    batchTime = time;
    listed += version.chunks?.length ?? 0;
    count++;
  }
  if (count !== await countByEntry(db, upTo)) {
    throw foundCorrupt(db, "versions and their index differ");
  }
  if (batch.length > 0) yield commitOf(db, batchTime, batch, claimed);
}

/** Counts the versions by way of their entries, which shows rows that the other index has lost. */
async function countByEntry(db: Database, upTo: number): Promise<number> {
  const page = "SELECT count(*) FROM versions WHERE entry > ? AND entry <= ? AND time <= ?";
  const last = db.value<number>("SELECT max(entry) FROM versions") ?? 0;
  let count = 0;
  for (let after = 0; after < last; after += PAGE_ROWS, await yieldIfDue()) {
    count += db.value<number>(page, after, after + PAGE_ROWS, upTo)!;
  }
  return count;
}

function commitOf(
  db: Database,
  time: number,
  batch: CommittedVersion[],
  claimed: TreePath[],
): JournalRecord {
  const sql = "SELECT key, previous_head AS previousHead FROM commits WHERE time = ?";
  const recent = db.get<{ key: string; previousHead: number | null }>(sql, time);
  return {
    type: "commit",
    time,
    key: recent?.key,
    previousHead: recent?.previousHead ?? undefined,
    folder: folderOf(batch, claimed),
    versions: batch.map(({ version }) => version),
  };
}

/** A folder that holds just the synced versions. If its claim has ended, the smallest such one. */
function folderOf(batch: CommittedVersion[], claimed: TreePath[]): TreePath | undefined {
  const paths = batch.filter(({ synced }) => synced).map(({ version }) => version.path);
  if (paths.length === 0) return undefined;
  let smallest = paths[0];
  for (const path of paths) while (!isWithin(path, smallest)) smallest = parentOf(smallest);
  const fits = (folder: TreePath): boolean =>
    batch.every(({ version, synced }) => isWithin(version.path, folder) === synced);
  return claimed.find(fits) ?? smallest;
}

/** A chunk list up to a size, and then its ETag. A draft that is abandoned meanwhile just ends early. */
function* draftRecords(
  tree: Tree,
  { version, key, size, time }: Omit<Draft, "chunks" | "crc">,
): Generator<JournalRecord, string> {
  const etag = new EtagBuilder();
  let offset = 0;
  do {
    // The draft may have grown since the snapshot was taken.
    let end = offset;
    const listed = tree.chunkList(version, offset);
    const chunks = listed.filter(([, length]) => (end += length) - length < size);
    yield { type: "draft", time, key, version, offset, chunks };
    if (chunks.length === 0) break;
    etag.add(chunks.map(([id]) => id));
    offset += totalSize(chunks);
  } while (offset < size);
  return etag.finish();
}

function* points(db: Database, upTo: number): Generator<JournalRecord> {
  const sql = "SELECT * FROM points WHERE (folder, time) > (?, ?) AND time <= ? ORDER BY 1, 2";
  const rows = db.rows<PointRow>(sql, (last) => [last?.folder ?? "", last?.time ?? 0, upTo]);
  const table = new PointGaps(db);
  for (const { time, folder } of rows) {
    const gaps = table.of(folder, time).map((
      { path, reason },
    ): [TreePath, string] => [path, reason]);
    yield { type: "point", time, folder, ...gaps.length > 0 && { gaps } };
  }
}
