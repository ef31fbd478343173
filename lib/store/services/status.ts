import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import type { FolderStatus, Status, Storage } from "../../core/protocol.ts";
import { isoTime } from "../../core/times.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { ClaimedFolder } from "../catalog/folders.ts";
import { paritySize } from "../formats/parity.ts";

/** What is safe within a subtree, and since when. */
export function statusOf(
  catalog: Catalog,
  scope: TreePath,
  freeBytes: number,
  now: number,
): Omit<Status, "serverVersion" | "alerts"> {
  const totals = catalog.tree.totals(scope);
  return {
    store: catalog.position().store,
    ...totals,
    storage: scope === ROOT ? storageOf(catalog, totals.originalBytes, freeBytes) : undefined,
    damagedVersions: catalog.tree.damagedCount(scope),
    lastScrub: isoOrNull(catalog.marks.past("scrubEnded", now)),
    folders: catalog.folders.all().filter(({ path }) => isWithin(path, scope))
      .map((folder) => folderStatus(catalog, folder, now)),
  };
}

function storageOf({ chunks, packs }: Catalog, originalBytes: number, freeBytes: number): Storage {
  const [hot, cold] = [packs.totals("hot"), packs.totals("cold")];
  for (const size of packs.sizes("cold").values()) cold.size += paritySize(size);
  const uniqueBytes = chunks.totalBytes();
  return {
    uniqueBytes,
    hotBytes: hot.size,
    coldBytes: cold.size,
    storedBytes: hot.size + cold.size,
    savedByDeduplication: Math.max(0, originalBytes - uniqueBytes),
    savedByCompression: Math.max(0, cold.rawBytes - cold.size),
    freeBytes,
  };
}

function folderStatus(
  { folders, labels, points, tree }: Catalog,
  { path, host, source, retired }: ClaimedFolder,
  now: number,
): FolderStatus {
  const { files, bytes } = tree.totals(path);
  const [report, stamp] = [folders.report(path), points.newest(path)];
  const point = stamp && labels.timeOf(stamp);
  return {
    path,
    host,
    source,
    files,
    bytes,
    restorePoint: isoOrNull(point),
    lastPass: isoOrNull(report && report.time <= now ? report.time : point),
    leftOutCount: report?.leftOutCount ?? 0,
    leftOut: folders.leftOut(path),
    ...retired && { retired },
  };
}

function isoOrNull(moment: number | undefined): string | null {
  return moment === undefined ? null : isoTime(moment);
}
