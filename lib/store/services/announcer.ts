/** Turns what the store does into events. */
import { parentOf, type TreePath } from "../../core/paths.ts";
import { inSlices } from "../../core/scheduling.ts";
import { isoTime } from "../../core/units.ts";
import type { Tree } from "../catalog/tree.ts";
import type { JournalRecord } from "../formats/journal_records.ts";
import { ANYWHERE, type ChangedPaths, summarizePaths } from "./changed_paths.ts";
import type { Events } from "./events.ts";

/** Past these, naming the files that cooled would cost more than the cooling. */
const MAX_USES_OF_CHUNK = 1000;
const MAX_COOLED_VERSIONS = 20_000;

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

function prunedBy({ purging, versions, points = [] }: JournalRecord<"prune">): ChangedPaths {
  if (purging !== undefined) return { paths: [], directories: [parentOf(purging)] };
  if (versions) return ANYWHERE;
  const { paths, directories } = summarizePaths(points.map(([folder]) => folder));
  return { paths: [], directories: [...paths, ...directories] };
}

/** For chunks that have lost their hot copy. Names are looked up only while someone listens. */
export async function announceCooled(
  events: Events,
  tree: Tree,
  chunks: number[],
): Promise<void> {
  if (chunks.length === 0) return;
  const about = events.changed.hasListeners ? await cooledWith(tree, chunks) : ANYWHERE;
  events.publish({ type: "tier", about, data: { tier: "cold" } });
}

export function announceRewarmed(events: Events, path: TreePath): void {
  events.publish({ type: "tier", about: summarizePaths([path]), data: { tier: "hot" } });
}

async function cooledWith(tree: Tree, chunks: number[]): Promise<ChangedPaths> {
  const versions = new Set<number>();
  let isTooMany = false;
  await inSlices(chunks, (n) => {
    if (isTooMany) return;
    const uses = tree.versionsUsing(n, MAX_USES_OF_CHUNK);
    for (const version of uses) versions.add(version);
    isTooMany = uses.length === MAX_USES_OF_CHUNK || versions.size > MAX_COOLED_VERSIONS;
  });
  if (isTooMany) return ANYWHERE;
  const paths: TreePath[] = [];
  await inSlices([...versions], (version) => paths.push(...tree.pathsOfCold([version])));
  return summarizePaths(paths);
}
