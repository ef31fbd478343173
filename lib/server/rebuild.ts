/** `larder-server rebuild`. */
import { counted, printable, quoted } from "../core/text.ts";
import { rebuildStore } from "../store/open.ts";
import { EXIT, print } from "../system/program.ts";
import { coldStoreOf } from "./bucket/cold_store.ts";
import type { Settings } from "./settings.ts";

/** Rebuilds the catalog and prints what it found. The exit status is 1 if files are damaged. */
export async function rebuild(settings: Settings, salvage: boolean): Promise<void> {
  const { data, coldAfter } = settings;
  const log = (line: string): void => void print(printable(line));
  const coldStore = await coldStoreOf(settings);
  const found = await rebuildStore({ directory: data, coldAfter, coldStore, salvage, log });
  const counts = [
    counted(found.versions, "version"),
    counted(found.files, "file"),
    counted(found.restorePoints, "restore point"),
    counted(found.damagedCount, "damaged version"),
    counted(found.unreadablePacks.length, "unreadable pack"),
  ];
  print(`Rebuilt the catalog: ${counts.join(", ")}.`);
  for (const name of found.unreadablePacks) print(`Unreadable: cold/${name}`);
  for (const { path, backedUpAt, current } of found.damaged) {
    print(`Damaged: ${quoted(path)} of ${backedUpAt}${current ? " (current)" : ""}`);
  }
  const unnamed = found.damagedCount - found.damaged.length;
  if (unnamed > 0) print(`And ${counted(unnamed, "more damaged version")}.`);
  if (found.salvaged) print("Restore points from the first lost record on may lack files.");
  if (found.salvaged || found.damagedCount > 0) {
    print("Start the server and sync each client. They send again what they still have.");
  }
  if (found.damagedCount > 0) Deno.exitCode = EXIT.failed;
}
