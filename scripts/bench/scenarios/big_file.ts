import { randomFillSync } from "node:crypto";
import { join } from "node:path";
import { GiB, MiB, SECOND } from "../../../lib/core/limits.ts";
import { pause } from "../../../lib/core/turns.ts";
import { formatSize } from "../../../lib/core/units.ts";
import { writeAll } from "../../../lib/system/program.ts";
import type { Scenario } from "../bench.ts";
import { temporaryFolder } from "../folders.ts";
import { measureRoundTrip } from "../round_trip.ts";

export function writeRandomFile(path: string, bytes: number): void {
  using file = Deno.createSync(path);
  const piece = new Uint8Array(MiB);
  for (let left = bytes; left > 0; left -= MiB) {
    writeAll(file, randomFillSync(piece).subarray(0, left));
  }
}

/** One file in which nothing compresses or repeats. */
export const bigFile: Scenario = {
  name: "big-file",
  async measure(bench): Promise<void> {
    const bytes = bench.quick ? 256 * MiB : 2 * GiB;
    using source = temporaryFolder();
    writeRandomFile(join(source.path, "random"), bytes);
    // Larder reads a file again that had only just changed, and Borg a folder's newest file.
    // Neither is what a pass with nothing changed is meant to show.
    await pause(2 * SECOND);
    Deno.writeTextFileSync(join(source.path, "newest"), "");
    await measureRoundTrip(bench, `${formatSize(bytes)} random file`, source.path);
  },
};
