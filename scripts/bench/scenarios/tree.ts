import { counted } from "../../../lib/core/text.ts";
import { formatSize } from "../../../lib/core/units.ts";
import type { Scenario } from "../bench.ts";
import { run } from "../processes.ts";
import { measureRoundTrip } from "../round_trip.ts";

const SOURCE = "/usr/include";

/** Many small files of real text. */
export const tree: Scenario = {
  name: "tree",
  async measure(bench): Promise<void> {
    const listing = await run({ command: ["find", SOURCE, "-type", "f", "-printf", "%s\n"] });
    const sizes = listing.trim().split("\n").map(Number);
    const bytes = sizes.reduce((sum, size) => sum + size, 0);
    const label = `${SOURCE} (${counted(sizes.length, "file")}, ${formatSize(bytes)})`;
    await measureRoundTrip(bench, label, SOURCE);
  },
};
