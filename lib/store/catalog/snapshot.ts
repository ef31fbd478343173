/** The catalog's names as journal records. Applied in order, they give the same names again. */
import { type ChunkRef, totalSize } from "../../core/chunks.ts";
import { EtagBuilder, etagOf } from "../../core/etag.ts";
import { DRAFT_PIECE_CHUNKS } from "../../core/limits.ts";
import { isWithin, joinPath, parentOf, type TreePath } from "../../core/paths.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import type { Database } from "../../system/sqlite.ts";
import type {
  ClaimRecord,
  CommitRecord,
  JournalRecord,
  PinRecord,
  TokenRecord,
  VersionRecord,
} from "../formats/journal_records.ts";
import { headerRecord, type Records } from "../journal/file.ts";
import { type Position, positionOf } from "../journal/position.ts";
import { gapsOf } from "../retention/ages.ts";
import { CORRUPT } from "./integrity.ts";
import { Tree } from "./tree.ts";

const PAGE_ROWS = 1000;
/** Chunks listed in one commit record. Beyond that, lists go before it as draft records. */
const COMMIT_CHUNKS = 20_000;

interface Draft {
  version: number;
  key: string;
  size: number;
  time: number;
}

/** A version, and whether it came from a pass over a folder that holds it. */
interface CommittedVersion {
  version: VersionRecord;
  synced: boolean;
}

/**
 * Each entry gives the records of one kind, in this order. It must read at once whatever a later
 * record can change, and may leave the rest to a generator. Claims follow commits, so that their
 * time is the folder's head.
 */
const SECTIONS: ((db: Database, at: Position) => Records)[] = [
  (
    db,
    { store, time, nextVersion },
  ) => [{ ...headerRecord(store, time, nextVersion), gaps: gapsOf(db) }],
  (db, { time }) => commits(db, time),
  (db) => openDrafts(db, db.all<Draft>("SELECT * FROM drafts")),
  (db) =>
    db.all<Omit<ClaimRecord, "type">>("SELECT head AS time, path, owner, host, source FROM folders")
      .map((claim) => ({ type: "claim", ...claim })),
  (db, { time }) => points(db, time),
  (db) =>
    db.all<TokenRecord>("SELECT time, id, hash, name, role, prefix, quota FROM tokens")
      .map((token) => ({ ...token, type: "token", quota: token.quota ?? undefined })),
  (db, { time }) =>
    db.all<Pick<PinRecord, "folder" | "point" | "note">>(
      "SELECT folder, time AS point, pin AS note FROM points WHERE pin NOT NULL",
    ).map((pin) => ({ type: "pin", time, ...pin })),
  (db, { time }) =>
    db.all<{ folder: TreePath; until: number }>("SELECT * FROM thinned")
      .map(({ folder, until }) => ({ type: "prune", time, thinned: [[folder, until]] })),
];

/** The names as they are at this call. Records may be applied while it is being read. */
export function snapshot(db: Database): Records {
  const at = positionOf(db)!;
  const sections = SECTIONS.map((section) => section(db, at));
  return async function* () {
    for (const section of sections) yield* section;
  }();
}

async function* commits(db: Database, upTo: number): AsyncGenerator<JournalRecord> {
  const folders = db.column<TreePath>("SELECT path FROM folders");
  const tree = new Tree(db, () => false);
  let batch: CommittedVersion[] = [];
  let batchTime = 0;
  let listed = 0;
  let count = 0;
  for await (const { time, id } of versionsByTime(db, upTo)) {
    if (batch.length > 0 && time !== batchTime) {
      yield commitOf(db, batchTime, batch, folders);
      [batch, listed] = [[], 0];
    }
    await yieldIfDue();
    const { version, synced } = readVersion(db, id);
    count++;
    if (version.kind === "file") {
      const chunks = listed < COMMIT_CHUNKS ? tree.parts(id, 0) : [];
      const { etag, size = 0 } = version;
      let found: string;
      if (totalSize(chunks) === size) {
        found = etagOf(chunks.map(([id]) => id));
        Object.assign(version, { chunks, etag: undefined });
      } else found = yield* pieces(db, { version: id, key: `version ${id}`, size, time });
      if (found !== etag) throw corrupt(db, `version ${id} has the wrong chunks`);
    }
    batch.push({ version, synced });
    batchTime = time;
    listed += version.chunks?.length ?? 0;
  }
  if (count !== await countInIndex(db, upTo)) throw corrupt(db, "versions and their index differ");
  if (batch.length > 0) yield commitOf(db, batchTime, batch, folders);
}

/** Counts the versions by way of their entries, which shows rows that the other index has lost. */
async function countInIndex(db: Database, upTo: number): Promise<number> {
  const page = "SELECT count(*) FROM versions WHERE entry > ? AND entry <= ? AND time <= ?";
  const last = db.value<number>("SELECT max(entry) FROM versions") ?? 0;
  let count = 0;
  for (let after = 0; after < last; after += PAGE_ROWS, await yieldIfDue()) {
    count += db.value<number>(page, after, after + PAGE_ROWS, upTo)!;
  }
  return count;
}

function corrupt(db: Database, cause: string): Error {
  db.onCorruption(cause);
  return CORRUPT;
}

async function* versionsByTime(db: Database, upTo: number) {
  type Row = { time: number; id: number };
  const page = `SELECT time, id FROM versions WHERE (time, id) > (?, ?) AND time <= ?
    ORDER BY time, id LIMIT ?`;
  for (let last: Row | undefined = { time: -Infinity, id: 0 }; last; await yieldIfDue()) {
    const rows: Row[] = db.all(page, last.time, last.id, upTo, PAGE_ROWS);
    yield* rows;
    last = rows.at(-1);
  }
}

const VERSION = `SELECT d.path AS dir, e.name, synced, kind, mtime, mode, uid, gid, target, link,
    unstable, iif(kind = 'file', size, NULL) AS size, nullif(lower(hex(etag)), '') AS etag
  FROM versions v JOIN entries e ON e.id = v.entry JOIN dirs d ON d.id = e.dir WHERE v.id = ?`;

function readVersion(db: Database, id: number): CommittedVersion {
  type Row = { dir: TreePath; name: string; synced: number; unstable: number };
  const row = db.get<Row>(VERSION, id);
  if (!row) throw corrupt(db, `version ${id} has no path`);
  const { dir, name, synced, unstable, ...columns } = row;
  const set = Object.fromEntries(Object.entries(columns).filter(([, value]) => value !== null));
  const version = { id, path: joinPath(dir, name), ...set, unstable: unstable === 1 || undefined };
  return { version: version as VersionRecord, synced: synced === 1 };
}

function commitOf(
  db: Database,
  time: number,
  batch: CommittedVersion[],
  folders: TreePath[],
): CommitRecord {
  const recent = db.get<{ key: string; previousHead: number | null }>(
    "SELECT key, previous_head AS previousHead FROM commits WHERE time = ?",
    time,
  );
  return {
    type: "commit",
    time,
    key: recent?.key,
    previousHead: recent?.previousHead ?? undefined,
    folder: folderOf(batch, folders),
    versions: batch.map(({ version }) => version),
  };
}

/** A folder that holds just the synced versions. If its claim has ended, the smallest such one. */
function folderOf(batch: CommittedVersion[], folders: TreePath[]): TreePath | undefined {
  const paths = batch.filter(({ synced }) => synced).map(({ version }) => version.path);
  if (paths.length === 0) return undefined;
  let smallest = paths[0];
  for (const path of paths) while (!isWithin(path, smallest)) smallest = parentOf(smallest);
  const fits = (folder: TreePath): boolean =>
    batch.every(({ version, synced }) => isWithin(version.path, folder) === synced);
  return folders.find(fits) ?? smallest;
}

function* openDrafts(db: Database, drafts: Draft[]): Generator<JournalRecord> {
  for (const draft of drafts) yield* pieces(db, draft);
}

/** A chunk list up to a size, and then its etag. A draft that is abandoned meanwhile just ends early. */
function* pieces(
  db: Database,
  { version, key, size, time }: Draft,
): Generator<JournalRecord, string> {
  const etag = new EtagBuilder();
  const sql = `SELECT lower(hex(c.id)) AS id, c.size FROM parts p JOIN chunks c ON c.n = p.chunk
    WHERE p.version = ? AND p.offset >= ? AND p.offset < ? ORDER BY p.offset LIMIT ?`;
  let offset = 0;
  do {
    const chunks = db.all<{ id: ChunkRef[0]; size: number }>(
      sql,
      ...[version, offset, size, DRAFT_PIECE_CHUNKS],
    ).map(({ id, size }): ChunkRef => [id, size]);
    yield { type: "draft", time, key, version, offset, chunks };
    if (chunks.length === 0) break;
    etag.add(chunks.map(([id]) => id));
    offset += totalSize(chunks);
  } while (offset < size);
  return etag.finish();
}

function* points(db: Database, upTo: number): Generator<JournalRecord> {
  type Row = { folder: TreePath; time: number };
  const page = `SELECT folder, time FROM points WHERE (folder, time) > (?, ?) AND time <= ?
    ORDER BY folder, time LIMIT ?`;
  for (let last: Row | undefined = { folder: "" as TreePath, time: 0 }; last;) {
    const rows: Row[] = db.all(page, last.folder, last.time, upTo, PAGE_ROWS);
    for (const { time, folder } of rows) yield { type: "point", time, folder };
    last = rows.at(-1);
  }
}
