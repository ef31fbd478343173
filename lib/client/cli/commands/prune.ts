import type { Pruned } from "../../../core/protocol.ts";
import { counted, printable, quoted } from "../../../core/text.ts";
import { print, printStderr } from "../../../system/program.ts";
import type { ClientContext } from "../context.ts";
import { jsonLine } from "../output.ts";
import { MAX_SHOWN, removeToEnd, totalLine, versionLines } from "./removal.ts";

const NO_POLICY = "Nothing was removed: the server has no policy, and none was given. " +
  "Give one, such as --keep all=7d,daily=30d,weekly=1y.";
const NOTHING: Omit<Pruned, "dryRun"> = {
  restorePoints: 0,
  versions: 0,
  originalBytes: 0,
  freedBytes: 0,
  folders: [],
  sample: [],
};

/** Thins out history by the given policy, or else by the server's. */
export async function runPrune(
  { api, json }: ClientContext,
  options: { keep?: string; dryRun?: boolean },
): Promise<void> {
  const { dryRun = false } = options;
  const { id, keep = null } = await api.preparePrune(options.keep, dryRun);
  if (id === null) {
    (json ? printStderr : print)(NO_POLICY);
    if (json) print(jsonLine({ keep, dryRun, ...NOTHING }));
    return;
  }
  const pruned = await removeToEnd(api, id, "What the policy keeps is safe. Run prune again.");
  if (json) return void print(jsonLine({ keep, ...pruned }));
  print([
    `Policy: ${printable(keep ?? "")}${options.keep === undefined ? " (the server's)" : ""}`,
    ...pruned.folders.flatMap(folderLines),
    ...versionLines(pruned),
    totalLine(pruned),
  ].join("\n"));
}

function folderLines(
  { path, keptCount, droppedCount, dropped }: Pruned["folders"][number],
): string[] {
  const shown = dropped.slice(0, MAX_SHOWN);
  const others = droppedCount - shown.length;
  return [
    `${quoted(path)}: keep ${counted(keptCount, "restore point")}, remove ${droppedCount}`,
    ...shown.map((time) => `  ${printable(time)}`),
    ...others > 0 ? [`  and ${counted(others, "other")}`] : [],
  ];
}
