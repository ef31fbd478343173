/** Makes a whole journal from what is left of a damaged one. */
import { totalSize } from "../../core/chunks.ts";
import { MiB } from "../../core/limits.ts";
import { joinPath, parentOf, ROOT, type TreePath } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import { Database, sqlWithin } from "../../system/sqlite.ts";
import { type Disk, type DiskFile, meansDamage, writeDurably } from "../base/disk.ts";
import { Applier } from "../catalog/apply.ts";
import { ChunkIndex } from "../catalog/chunks.ts";
import { prepareSchema } from "../catalog/schema.ts";
import { snapshot } from "../catalog/snapshot.ts";
import { Tree } from "../catalog/tree.ts";
import {
  type CommitRecord,
  type JournalRecord,
  type JournalSpan,
  scanJournal,
  type VersionRecord,
} from "../formats/journal_records.ts";
import { JournalFile } from "../journal/file.ts";
import { positionOf } from "../journal/position.ts";

/** What a disk fails to read at a time. */
const SECTOR_BYTES = 4096;

export interface SalvageInput {
  disk: Disk;
  store: string;
  journal: JournalFile;
  /** The generation to write. */
  generation: number;
  /** A whole catalog that holds the start of this journal. */
  catalog?: Database;
  now: number;
  say: (line: string) => void;
}

/** Keeps a copy of the journal, and writes a new generation from its whole records. */
export async function salvageJournal(wreck: SalvageInput): Promise<void> {
  const { disk, journal, catalog, say } = wreck;
  const kept = journal.asidePath();
  await copyReadable(disk, journal.path, kept);
  say(`Kept the damaged journal as ${kept}.`);
  using file = disk.open(kept, "read");
  const from = catalog ? positionOf(catalog)!.applied : 0;
  const spans = (): Generator<JournalSpan> => scanJournal(file, from, file.size());

  using db = new Database("");
  prepareSchema(db);
  // The database is thrown away, so one transaction that never ends is the fastest.
  db.exec("BEGIN");
  db.run("INSERT INTO ledger VALUES (?, 0, 0, 0, ?)", wreck.store, firstFreeId(spans()));
  const applier = new SalvageApplier(db, say);
  for await (const record of catalog ? snapshot(catalog) : []) applier.apply(record);
  for (const record of wholeRecords(spans(), say)) applier.apply(record);
  if (db.get("SELECT 1 FROM tokens")) {
    say("If a lost record had revoked a token, that token works again. Check: larder token list");
  }
  // A client that finds another head compares its folder with the server's listing.
  db.run("UPDATE ledger SET time = max(time + 1, ?)", wreck.now);
  db.run("UPDATE folders SET head = (SELECT time FROM ledger)");
  (await JournalFile.create(disk, wreck.generation, snapshot(db)))[Symbol.dispose]();
}

/** Copies a file, with zeros for the sectors that cannot be read. */
async function copyReadable(disk: Disk, from: string, to: string): Promise<void> {
  using source = disk.open(from, "read");
  const buffer = new Uint8Array(MiB);
  await writeDurably(disk, to, (copy) => {
    for (let at = 0, size = source.size(); at < size; at += MiB) {
      const piece = buffer.subarray(0, Math.min(MiB, size - at));
      for (let within = 0; within < piece.length; within += SECTOR_BYTES) {
        readOrZero(source, piece.subarray(within, within + SECTOR_BYTES), at + within);
      }
      copy.write(piece, at);
    }
  });
}

function readOrZero(file: DiskFile, into: Uint8Array, at: number): void {
  try {
    file.read(into, at);
  } catch (error) {
    if (!meansDamage(error)) throw error;
    into.fill(0);
  }
}

/** Above every version id, those in the damaged bytes included: none is shorter than a byte. */
function firstFreeId(spans: Iterable<JournalSpan>): number {
  let free = 1;
  for (const { start, end, record } of spans) {
    if (!record) free += end - start;
    else if (record.type === "journal") free = Math.max(free, record.nextVersion);
    else if (record.type === "draft") free = Math.max(free, record.version + 1);
    else if (record.type === "commit") {
      for (const { id } of record.versions) free = Math.max(free, id + 1);
    }
  }
  return free;
}

function* wholeRecords(
  spans: Iterable<JournalSpan>,
  say: SalvageInput["say"],
): Generator<JournalRecord> {
  let gap: { start: number; end: number } | undefined;
  let before: JournalRecord | undefined;
  const report = (after?: JournalRecord): void => {
    if (!gap) return;
    const from = before && before.type !== "journal" ? isoTime(before.time) : "the start";
    const to = after ? isoTime(after.time) : "the end";
    say(`Skipped bytes ${gap.start} to ${gap.end - 1} of the journal, between ${from} and ${to}.`);
    gap = undefined;
  };
  for (const { start, end, record } of spans) {
    if (record) {
      report(record);
      yield before = record;
    } else gap = { start: gap?.start ?? start, end };
  }
  report();
}

const LIVE_BELOW = `SELECT d.path AS dir, e.name FROM dirs d JOIN entries e ON e.dir = d.id
  WHERE ${sqlWithin("d.path", 1)} AND 'deleted' !=
    (SELECT kind FROM versions WHERE entry = e.id ORDER BY time DESC LIMIT 1)`;

/** Applies records whose predecessors may be lost, so that the tree stays a tree of whole files. */
class SalvageApplier {
  readonly #applier: Applier;
  readonly #tree: Tree;

  constructor(private readonly db: Database, private readonly say: SalvageInput["say"]) {
    this.#applier = new Applier(db, new ChunkIndex(db));
    this.#tree = new Tree(db, () => false);
  }

  apply(record: JournalRecord): void {
    if (record.type === "commit") return this.#commit(record);
    // The pieces after a lost one are left out, which leaves the draft too short for its commit.
    if (record.type === "draft" && record.offset !== this.#drafted(record.version)) return;
    this.#applier.apply(record);
  }

  #drafted(version: number): number {
    return this.db.value<number>("SELECT size FROM drafts WHERE version = ?", version) ?? 0;
  }

  #commit(commit: CommitRecord): void {
    const { time, folder } = commit;
    const planned = new Map<TreePath, VersionRecord>();
    for (const version of commit.versions) {
      const { id, path, size = 0, chunks = [] } = version;
      if (this.#drafted(id) + totalSize(chunks) === size) planned.set(path, version);
      else this.say(`Left out ${quoted(path)} of ${isoTime(time)}: its chunk list is not whole.`);
    }
    let id = positionOf(this.db)!.nextVersion;
    const add = (path: TreePath, kind: "directory" | "deleted"): void =>
      void planned.set(path, { id: id++, path, kind, mtime: time });
    // Added directories join the iteration, so their own parents are looked at too.
    for (const { path, kind } of planned.values()) {
      const parent = parentOf(path);
      if (kind === "deleted" || parent === ROOT || planned.has(parent)) continue;
      if (this.#tree.entry(parent)?.kind === "directory") continue;
      add(parent, "directory");
      this.say(`Added the directory ${quoted(parent)}, which a lost record had made.`);
    }
    for (const { path, kind } of [...planned.values()]) {
      if (kind === "directory" || this.#tree.entry(path)?.kind !== "directory") continue;
      const left = this.db.all<{ dir: TreePath; name: string }>(LIVE_BELOW, path)
        .map(({ dir, name }) => joinPath(dir, name)).filter((below) => !planned.has(below));
      for (const below of left) add(below, "deleted");
    }
    // Without its key, a repeat of this commit is not taken for done.
    this.#applier.apply({ type: "commit", time, folder, versions: [...planned.values()] });
  }
}
