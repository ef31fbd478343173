/** `larder-server rebuild`. */
import { LarderError } from "../core/errors.ts";
import { counted, printable, quoted } from "../core/text.ts";
import { isIsoTime, parseTime } from "../core/typed_times.ts";
import { isDiskFull } from "../store/base/space.ts";
import { rebuildStore } from "../store/open.ts";
import { EXIT, print } from "../system/program.ts";
import { settingPath } from "../system/user_folders.ts";
import { parseMirror } from "./mirrors/addresses.ts";
import { placesOf, urlOf } from "./mirrors/places.ts";
import type { Settings } from "./settings.ts";
import { formatZonedTime, isoTime, withLocalTimes } from "../core/times.ts";

/**
 * Rebuilds and prints what it found. The exit status is 1 if files are damaged, unless all that they
 * lack is what a lost disk had not yet passed on.
 */
export async function rebuild(
  settings: Settings,
  flags: { salvage?: boolean; at?: string; from?: string },
): Promise<void> {
  const { data, coldAfter, coldStore, mirrors = [] } = settings;
  const at = flags.at === undefined ? undefined : parseTime(flags.at, Date.now());
  if (at !== undefined && mirrors.length === 0) {
    const message = "--at needs --mirror, since only a mirror keeps what the server has dropped.";
    throw new LarderError(
      "usage",
      message,
      "For an earlier state of a folder, use `larder restore --at`.",
    );
  }
  const from = flags.from === undefined ? undefined : urlOf(parseMirror(flags.from, settingPath));
  if (
    from !== undefined && ![...mirrors, ...coldStore ? [coldStore] : []].map(urlOf).includes(from)
  ) {
    throw new LarderError(
      "usage",
      `--from names ${quoted(from)}, which is no --mirror.`,
      "Give it as both.",
    );
  }
  const log = (line: string): void => void print(printable(withLocalTimes(line)));
  if (at !== undefined && !isIsoTime(flags.at!)) log(`${quoted(flags.at!)} is ${isoTime(at)}.`);
  const connect = await placesOf(settings);
  const found = await rebuildStore({
    directory: data,
    coldAfter,
    connect,
    salvage: flags.salvage ?? false,
    at,
    from,
    log,
  }).catch((error) => {
    if (error instanceof LarderError || !isDiskFull(error)) throw error;
    const hint =
      "Free some space, or give --data a larger disk, and run it again. From a mirror it needs as much as that holds.";
    throw new LarderError("disk-full", `The disk of ${quoted(data)} is full.`, hint);
  });
  const counts = [
    counted(found.versions, "version"),
    counted(found.files, "file"),
    counted(found.restorePoints, "restore point"),
    counted(found.damagedCount, "damaged version"),
    counted(found.unreadablePacks.length, "unreadable pack"),
  ];
  print(`Rebuilt the catalog: ${counts.join(", ")}.`);
  for (const name of found.unreadablePacks) print(`Unreadable: cold/${name}`);
  for (const { path, backedUpAt, current, missing } of found.damaged) {
    const notes = [current && " (current)", missing && " (its bytes are missing)"].filter(Boolean);
    print(`Damaged: ${quoted(path)} of ${formatZonedTime(backedUpAt)}${notes.join("")}`);
  }
  const unnamed = found.damagedCount - found.damaged.length;
  if (unnamed > 0) print(`And ${counted(unnamed, "more damaged version")}.`);
  if (found.damagedCount > 0 && found.lacksOnlyNewest) {
    print(
      "Those had not reached a mirror. Until they are back, the version before each is served.",
    );
  }
  if (found.salvaged) print("Restore points from the first lost record on may lack files.");
  if (found.salvaged || found.damagedCount > 0) {
    print("Start the server and sync each client. They send again what they still have.");
  }
  if (found.damagedCount > 0 && !found.lacksOnlyNewest) Deno.exitCode = EXIT.failed;
}
