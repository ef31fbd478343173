import type { Tier } from "../../core/metadata.ts";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import type { FolderStatus, Status, Storage } from "../../core/protocol.ts";
import { isoTime } from "../../core/units.ts";
import { type Database, sqlWithin } from "../../system/sqlite.ts";
import { countDamaged } from "../catalog/damage.ts";
import type { StoreParts } from "../recovery/start.ts";
import type { Folder, Folders } from "./folders.ts";

interface Totals {
  files: number;
  bytes: number;
  originalBytes: number;
}

const TOTALS = `SELECT total(files) AS files, total(bytes) AS bytes,
  total(original) AS originalBytes FROM dirs WHERE ${sqlWithin("path", 1)}`;

/** What is safe within a subtree, and since when. */
export function statusOf(
  parts: StoreParts,
  folders: Folders,
  scope: TreePath,
): Omit<Status, "serverVersion" | "alerts"> {
  const { db, notes } = parts;
  const totals = db.get<Totals>(TOTALS, scope)!;
  const lastScrub = notes.get("scrubEnded");
  return {
    store: parts.id,
    ...totals,
    storage: scope === ROOT ? storageOf(parts, totals.originalBytes) : undefined,
    damagedVersions: countDamaged(db, scope),
    lastScrub: lastScrub === undefined ? null : isoTime(lastScrub),
    folders: folders.all().filter(({ path }) => isWithin(path, scope))
      .map((folder) => folderStatus(db, folder, folders.newestPoint(folder.path))),
  };
}

function storageOf({ db, disk }: StoreParts, originalBytes: number): Storage {
  const tier = (name: Tier) =>
    db.get<{ size: number; held: number }>(
      "SELECT total(size) AS size, total(held) AS held FROM packs WHERE tier = ?",
      name,
    )!;
  const [hot, cold] = [tier("hot"), tier("cold")];
  const uniqueBytes = db.value<number>("SELECT bytes FROM chunk_total")!;
  return {
    uniqueBytes,
    hotBytes: hot.size,
    coldBytes: cold.size,
    storedBytes: hot.size + cold.size,
    savedByDeduplication: Math.max(0, originalBytes - uniqueBytes),
    savedByCompression: Math.max(0, cold.held - cold.size),
    freeBytes: disk.space().free,
  };
}

function folderStatus(db: Database, { path, host, source }: Folder, point?: number): FolderStatus {
  const { files, bytes } = db.get<Totals>(TOTALS, path)!;
  const report = db.get<{ time: number; count: number; paths: string }>(
    "SELECT time, left_out_count AS count, left_out AS paths FROM reports WHERE folder = ?",
    path,
  );
  const lastPass = report?.time ?? point;
  return {
    path,
    host,
    source,
    files,
    bytes,
    restorePoint: point === undefined ? null : isoTime(point),
    lastPass: lastPass === undefined ? null : isoTime(lastPass),
    leftOutCount: report?.count ?? 0,
    leftOut: JSON.parse(report?.paths ?? "[]"),
  };
}
