/** `points`, `pin` and `unpin`. */
import { LarderError } from "../../../core/errors.ts";
import { MAX_NOTE_LENGTH } from "../../../core/limits.ts";
import type { TreePath } from "../../../core/paths.ts";
import type { ChangeCounts, RestorePoint } from "../../../core/protocol.ts";
import { counted, printable, quoted } from "../../../core/text.ts";
import { formatZonedTime, isoTime } from "../../../core/times.ts";
import { print, printStderr } from "../../../system/program.ts";
import type { Api } from "../../remote/api.ts";
import { type ClientContext, jsonLine } from "../context.ts";
import { resolveTime } from "../typed_moments.ts";
import { locate } from "../typed_paths.ts";

/** Lists the restore points of the synced folder that holds a path, newest first. */
export async function runPoints(
  context: ClientContext,
  typed = ".",
  { changes = !context.json && Deno.stdout.isTerminal() },
): Promise<void> {
  const { api, json } = context;
  const path = (await locate(context, typed)).remote;
  let before: string | undefined;
  do {
    const { points, next } = await api.points(path, { before, changes });
    if (points.length > 0 && !print(points.map(json ? jsonLine : pointLine).join("\n"))) return;
    before = next;
  } while (before !== undefined);
}

function pointLine(point: RestorePoint): string {
  const { time, changes, beforeRestore, pinned, note, gaps = [], gapCount = 0 } = point;
  const marks = [
    changes && changesInWords(changes),
    beforeRestore && "before a restore",
    pinned && "pinned",
    note,
    gapCount > 0 && "not whole:",
  ].filter(Boolean);
  const others = gapCount > gaps.length ? `, and ${counted(gapCount - gaps.length, "other")}` : "";
  const named = gaps.map(({ path }) => quoted(path)).join(", ");
  return printable([formatZonedTime(time), ...marks].join("  ")) + (named && ` ${named}${others}`);
}

function changesInWords(changes: ChangeCounts): string {
  return (["added", "changed", "deleted"] as const).filter((what) => changes[what] > 0)
    .map((what) => counted(changes[what], what, what)).join(", ") || "no file changed";
}

/** Like `unpin`, finds the restore point first, so that a repeated request means the same one. */
export async function runPin(
  context: ClientContext,
  typed: string,
  options: { at?: string; note?: string },
): Promise<void> {
  const { api, json } = context;
  if ((options.note ?? "").length > MAX_NOTE_LENGTH) {
    const most = counted(MAX_NOTE_LENGTH, "character");
    throw new LarderError("usage", `A note holds at most ${most}.`, "Shorten it.");
  }
  const at = await resolveTime(context, options.at);
  const point = await pointAt(api, (await locate(context, typed)).remote, at);
  const pinned = await api.pin(point.folder, point.time, options.note ?? point.note);
  print(json ? jsonLine(pinned) : `Pinned ${describe(pinned)}.`);
}

export async function runUnpin(
  context: ClientContext,
  typed: string,
  options: { at?: string },
): Promise<void> {
  const { api, json } = context;
  const at = await resolveTime(context, options.at);
  const path = (await locate(context, typed)).remote;
  const point = at === undefined ? await onlyPin(api, path) : await pointAt(api, path, at);
  if (!point.pinned) {
    throw new LarderError(
      "not-found",
      `There is no pin on ${describe(point)}.`,
      "Give --at a pinned time as `larder points` prints it.",
    );
  }
  const unpinned = await api.unpin(point.folder, point.time);
  print(json ? jsonLine(unpinned) : `Unpinned ${describe(unpinned)}.`);
}

/** The newest restore point that is not later than a moment. */
async function pointAt(api: Api, path: TreePath, at?: string): Promise<RestorePoint> {
  const before = at && isoTime(Date.parse(at) + 1);
  const { folder, points: [point] } = await api.points(path, { before });
  if (point) return point;
  // Its refusal says when the first backup was.
  await api.entry(folder, at);
  throw new LarderError(
    "not-found",
    `${quoted(folder)} has no restore point as early as ${at}.`,
    "List its restore points with `larder points`.",
  );
}

async function onlyPin(api: Api, path: TreePath): Promise<RestorePoint> {
  const { folder, points } = await api.points(path, { pinned: true });
  if (points.length === 1) return points[0];
  if (points.length === 0) {
    throw new LarderError(
      "not-found",
      `${quoted(folder)} has no pinned restore point.`,
      "List its restore points with `larder points`.",
    );
  }
  for (const point of points) printStderr(pointLine(point));
  throw new LarderError(
    "usage",
    `${quoted(folder)} has ${counted(points.length, "pin")}.`,
    "Choose one of the times above with --at.",
  );
}

function describe({ folder, time }: RestorePoint): string {
  return `the restore point ${formatZonedTime(time)} of ${quoted(folder)}`;
}
