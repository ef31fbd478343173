import type { Scenario } from "../bench.ts";
import { systemTree } from "../data.ts";
import { measureRoundTrip } from "../round_trip.ts";
import { larder } from "../tools/larder.ts";
import { restic } from "../tools/restic.ts";

/** Many real files, most of them small. */
export const tree: Scenario = {
  name: "tree",
  measure: async (bench) => measureRoundTrip(bench, await systemTree(bench.quick)),
};

/** Few enough that starting the programs counts. */
export const smallTree: Scenario = {
  name: "small-tree",
  measure: (bench) =>
    measureRoundTrip(bench, { path: "/usr/include", label: "/usr/include" }, [larder, restic]),
};
