import type { Scenario } from "../bench.ts";
import { randomFile } from "../data.ts";
import { measureRoundTrip } from "../round_trip.ts";

/** One file in which nothing compresses or repeats. */
export const bigFile: Scenario = {
  name: "big-file",
  measure: async (bench) => measureRoundTrip(bench, await randomFile(bench.quick)),
};
