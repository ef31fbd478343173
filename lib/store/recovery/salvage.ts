/** Makes a whole journal from what is left of a damaged one. */
import { totalSize } from "../../core/chunks.ts";
import { MiB } from "../../core/limits.ts";
import { parentOf, ROOT, type TreePath } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/times.ts";
import { type Disk, writeDurably } from "../../system/disk.ts";
import { Database } from "../../system/sqlite.ts";
import { readOrZeros } from "../base/disk.ts";
import type { Runtime } from "../base/jobs.ts";
import { Catalog } from "../catalog/catalog.ts";
import {
  type JournalRecord,
  type JournalSpan,
  scanJournal,
  type VersionRecord,
} from "../formats/journal_records.ts";
import { JournalFile } from "../journal/file.ts";

export interface SalvageInput extends Pick<Runtime, "now" | "log"> {
  disk: Disk;
  store: string;
  journal: JournalFile;
  /** The generation to write. */
  generation: number;
  /** A whole catalog that holds the start of this journal. */
  catalog?: Catalog;
}

/** Keeps a copy of the journal, and writes a new generation from its whole records. */
export async function salvageJournal(input: SalvageInput): Promise<JournalFile> {
  const { disk, journal, catalog, log } = input;
  const kept = journal.asidePath();
  await copyReadable(disk, journal.path, kept);
  log(`Kept the damaged journal as ${kept}.`);
  using file = disk.open(kept, "read");
  const spans = (): Generator<JournalSpan> =>
    scanJournal(file, catalog?.position().size ?? 0, file.size());

  using db = new Database("");
  const salvaged = Catalog.temporary(db, input.store, firstFreeId(spans()));
  const apply = (record: JournalRecord): void => {
    if (record.type === "commit") return salvaged.apply(completed(record, salvaged, log));
    // The pieces after a lost one are left out, which leaves the draft too short for its commit.
    const isOrphan = record.type === "draft" &&
      record.offset !== salvaged.uncommitted.draftedBytes(record.version);
    if (!isOrphan) salvaged.apply(record);
  };
  for await (const record of catalog?.snapshot() ?? []) apply(record);
  for (const record of wholeRecords(spans(), log)) apply(record);
  if (salvaged.tokens.all().length > 0) {
    log("If a lost record had revoked a token, that token works again. Check: larder token list");
  }
  salvaged.renewHeads(input.now());
  return await JournalFile.create(disk, input.generation, salvaged.snapshot());
}

/** Copies a file, with zeros for the sectors that cannot be read. */
async function copyReadable(disk: Disk, from: string, to: string): Promise<void> {
  using source = disk.open(from, "read");
  const buffer = new Uint8Array(MiB);
  await writeDurably(disk, to, (copy) => {
    for (let at = 0, size = source.size(); at < size; at += MiB) {
      copy.write(buffer.subarray(0, readOrZeros(source, buffer, at)), at);
    }
  });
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
  log: Runtime["log"],
): Generator<JournalRecord> {
  let gap: { start: number; end: number } | undefined;
  let before: JournalRecord | undefined;
  const report = (after?: JournalRecord): void => {
    if (!gap) return;
    const from = before && before.type !== "journal" ? isoTime(before.time) : "the start";
    const to = after ? isoTime(after.time) : "the end";
    log(`Skipped bytes ${gap.start} to ${gap.end - 1} of the journal, between ${from} and ${to}.`);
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

/** Makes up for the lost records before a commit, so that the tree stays a tree of whole files. */
function completed(
  { time, folder, versions }: JournalRecord<"commit">,
  catalog: Catalog,
  log: Runtime["log"],
): JournalRecord<"commit"> {
  const { tree, uncommitted } = catalog;
  const planned = new Map<TreePath, VersionRecord>();
  for (const version of versions) {
    const { id, path, size = 0, chunks = [] } = version;
    if (uncommitted.draftedBytes(id) + totalSize(chunks) === size) planned.set(path, version);
    else log(`Left out ${quoted(path)} of ${isoTime(time)}: its chunk list is not whole.`);
  }
  let id = catalog.position().nextVersion;
  const add = (path: TreePath, kind: "directory" | "deleted"): void =>
    void planned.set(path, { id: id++, path, kind, mtime: time });
  // Added directories join the iteration, so their own parents are looked at too.
  for (const { path, kind } of planned.values()) {
    const parent = parentOf(path);
    if (kind === "deleted" || parent === ROOT || planned.has(parent)) continue;
    if (tree.entry(parent)?.kind === "directory") continue;
    add(parent, "directory");
    log(`Added the directory ${quoted(parent)}, which a lost record had made.`);
  }
  for (const { path, kind } of [...planned.values()]) {
    if (kind === "directory" || tree.entry(path)?.kind !== "directory") continue;
    for (const below of tree.liveBelow(path)) if (!planned.has(below)) add(below, "deleted");
  }
  // Without its key, a repeat of this commit is not taken for done.
  return { type: "commit", time, folder, versions: [...planned.values()] };
}
