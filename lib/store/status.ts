import { isWithin, type TreePath } from "../core/paths.ts";
import type { FolderStatus, Status } from "../core/protocol.ts";
import { isoTime } from "../core/units.ts";
import { type Database, sqlWithin } from "../system/sqlite.ts";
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
  db: Database,
  folders: Folders,
  scope: TreePath,
): Omit<Status, "serverVersion"> {
  return {
    ...db.get<Totals>(TOTALS, scope)!,
    folders: folders.all().filter(({ path }) => isWithin(path, scope))
      .map((folder) => folderStatus(db, folder, folders.newestPoint(folder.path))),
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
