/** Turns what the store does into events. */
import { joinPath, parentOf, ROOT, type TreePath } from "../../core/paths.ts";
import type { Alert } from "../../core/protocol.ts";
import { inSlices } from "../../core/scheduling.ts";
import { isoTime } from "../../core/units.ts";
import type { Database } from "../../system/sqlite.ts";
import type { JournalRecord, PruneRecord } from "../formats/journal_records.ts";
import { ANYWHERE, type ChangedPaths, summarizePaths } from "./changed_paths.ts";
import type { Events } from "./events.ts";

/** Past these, naming the files that cooled would cost more than the cooling. */
const MAX_USES_OF_CHUNK = 1000;
const MAX_COOLED_VERSIONS = 20_000;

const PLACE_IF_COLD = `SELECT d.path AS dir, e.name FROM versions v
  JOIN entries e ON e.id = v.entry JOIN dirs d ON d.id = e.dir WHERE v.id = ? AND NOT EXISTS
    (SELECT 1 FROM parts p CROSS JOIN hot h ON h.chunk = p.chunk WHERE p.version = v.id)`;

/** For a record that the journal and the catalog have both taken. */
export function announceRecord(events: Events, record: JournalRecord): void {
  const time = isoTime(record.time);
  if (record.type === "commit") {
    const about = summarizePaths(record.versions.map(({ path }) => path));
    events.publish({ type: "commit", about, data: { time } });
  } else if (record.type === "point") {
    const { folder } = record;
    events.publish({ type: "point", about: folder, data: { folder, time, pinned: false } });
  } else if (record.type === "pin") {
    const { folder, point, note } = record;
    const data = { folder, time: isoTime(point), pinned: note !== null };
    events.publish({ type: "point", about: folder, data });
  } else if (record.type === "prune") {
    // A purged name must not live on in earlier events.
    if (record.purging !== undefined) events.forget();
    events.publish({ type: "prune", about: prunedBy(record), data: { time } });
  }
}

function prunedBy({ purging, versions, points = [] }: PruneRecord): ChangedPaths {
  if (purging !== undefined) return { paths: [], directories: [parentOf(purging)] };
  if (versions) return ANYWHERE;
  const { paths, directories } = summarizePaths(points.map(([folder]) => folder));
  return { paths: [], directories: [...paths, ...directories] };
}

/** For chunks that have lost their hot copy. Names are looked up only while someone listens. */
export async function announceCooled(
  events: Events,
  db: Database,
  chunks: number[],
): Promise<void> {
  if (chunks.length === 0) return;
  const about = events.hasListeners ? await cooledWith(db, chunks) : ANYWHERE;
  events.publish({ type: "tier", about, data: { tier: "cold" } });
}

export function announceAlert(events: Events, alert: Alert, change: "opened" | "closed"): void {
  events.publish({ type: "alert", about: alert.path ?? ROOT, data: { change, alert } });
}

export function announceRewarmed(events: Events, path: TreePath): void {
  events.publish({ type: "tier", about: summarizePaths([path]), data: { tier: "hot" } });
}

async function cooledWith(db: Database, chunks: number[]): Promise<ChangedPaths> {
  const versions = new Set<number>();
  let isTooMany = false;
  await inSlices(chunks, (n) => {
    if (isTooMany) return;
    const sql = "SELECT version FROM parts WHERE chunk = ? LIMIT ?";
    const uses = db.column<number>(sql, n, MAX_USES_OF_CHUNK);
    for (const version of uses) versions.add(version);
    isTooMany = uses.length === MAX_USES_OF_CHUNK || versions.size > MAX_COOLED_VERSIONS;
  });
  if (isTooMany) return ANYWHERE;
  const paths: TreePath[] = [];
  await inSlices([...versions], (version) => {
    const place = db.get<{ dir: TreePath; name: string }>(PLACE_IF_COLD, version);
    if (place) paths.push(joinPath(place.dir, place.name));
  });
  return summarizePaths(paths);
}
