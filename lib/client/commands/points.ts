import { parseTypedPath } from "../../core/paths.ts";
import type { RestorePoint } from "../../core/protocol.ts";
import { printable } from "../../core/text.ts";
import { print } from "../../system/program.ts";
import type { ClientContext } from "../context.ts";
import { jsonLine } from "../entry_lines.ts";

/** Lists the restore points of the synced folder that holds a path, newest first. */
export async function runPoints({ api, json }: ClientContext, remote: string): Promise<void> {
  const path = parseTypedPath(remote);
  let before: string | undefined;
  do {
    const { points, next } = await api.points(path, { before });
    if (points.length > 0) print(points.map(json ? jsonLine : pointLine).join("\n"));
    before = next;
  } while (before !== undefined);
}

/** The time is in UTC, because a local one stands for two moments when clocks are put back. */
export function pointLine({ time, pinned, note }: RestorePoint): string {
  return printable([time, ...pinned ? ["pinned"] : [], ...note ? [note] : []].join("  "));
}
