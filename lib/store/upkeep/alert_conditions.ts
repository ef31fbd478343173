/** What raises an alert for as long as it lasts. A new one needs a row in `CONDITIONS`. */
import type { LarderError } from "../../core/errors.ts";
import { HOUR } from "../../core/limits.ts";
import { ROOT, type TreePath } from "../../core/paths.ts";
import type { Alert } from "../../core/protocol.ts";
import { counted, quoted } from "../../core/text.ts";
import { formatDuration, formatSize, isoTime } from "../../core/units.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";

/** After a start, clients have this long to find the server again. */
const START_GRACE_MS = HOUR;
/** The disk is low with less room for uploads than this share of it, or these bytes if fewer. */
const LOW_ROOM = { share: 0.05, bytes: 10 * 2 ** 30 };
/** It stays low until the room is this many times that. */
const MENDED_ROOM = 1.5;

export interface CheckContext {
  catalog: Catalog;
  space: Pick<Space, "room" | "total">;
  bucketProblem?: LarderError;
  now: number;
  silentAfter: number;
  startedAt: number;
  /** Whether this condition is raised already, for a folder or for the whole server. */
  isRaised(path?: TreePath): boolean;
  /** Asks for another look by then. */
  lookAgainAt(moment: number): void;
}

type Condition = (context: CheckContext) => Pick<Alert, "path" | "text">[];

export const CONDITIONS: [Alert["type"], Condition][] = [
  ["silent", silent],
  ["damage", damage],
  ["disk-low", diskLow],
  ["left-out", leftOut],
  ["cold-store", coldStore],
];

function silent(context: CheckContext): ReturnType<Condition> {
  const { catalog: { folders, points }, now, silentAfter, startedAt, isRaised, lookAgainAt } =
    context;
  const graceEnds = startedAt + Math.min(silentAfter, START_GRACE_MS);
  return folders.all().map(({ path, host, head }) => {
    const heard = Math.max(head, folders.report(path)?.time ?? 0, points.newest(path) ?? 0);
    return { path, host, heard };
  }).filter(({ path, heard }) => {
    const due = Math.max(heard + silentAfter, isRaised(path) ? 0 : graceEnds);
    if (now < due) lookAgainAt(due);
    return now >= due;
  }).map(({ path, host, heard }) => ({
    path,
    text: `${quoted(path)} has been silent for over ${formatDuration(silentAfter)}, since ` +
      `${isoTime(heard)}. Check that larder sync runs on ${quoted(host)}.`,
  }));
}

function damage({ catalog }: CheckContext): ReturnType<Condition> {
  const count = catalog.tree.damagedCount(ROOT);
  const text = `Damage on the server affects ${counted(count, "version")}. ` +
    "Run larder verify to see which, and how to repair them.";
  return count === 0 ? [] : [{ text }];
}

function diskLow({ space, isRaised }: CheckContext): ReturnType<Condition> {
  const low = Math.min(space.total() * LOW_ROOM.share, LOW_ROOM.bytes);
  const room = space.room();
  if (room >= low * (isRaised() ? MENDED_ROOM : 1)) return [];
  const text = `The server's disk has room for ${formatSize(Math.max(room, 0))} more of backups. ` +
    "Free some space, or run larder prune.";
  return [{ text }];
}

function leftOut({ catalog: { folders } }: CheckContext): ReturnType<Condition> {
  return folders.paths().flatMap((path) => {
    const count = folders.report(path)?.leftOutCount ?? 0;
    const text = `The backup of ${quoted(path)} leaves out ${counted(count, "path")}. ` +
      "Run larder status to see which, and why.";
    return count === 0 ? [] : { path, text };
  });
}

function coldStore({ bucketProblem: problem }: CheckContext): ReturnType<Condition> {
  return problem ? [{ text: `${problem.message} ${problem.hint}` }] : [];
}
