import * as fc from "fast-check";

/** Checks a property with a fixed seed, so that a failure comes back. `SEED` tries another. */
export function holds<Values>(property: fc.Property<Values>, numRuns = 200): Promise<void> {
  return fc.assert(property, { seed: Number(Deno.env.get("SEED") ?? 1), numRuns });
}
