// deno-lint-ignore-file no-import-prefix -- in deno.json, users would fetch it too
import * as fc from "npm:fast-check@5.0.1";

export { fc };

/** Checks a property with a fixed seed, so that a failure comes back. `SEED` tries another. */
export function holds<Values>(property: fc.Property<Values>, numRuns = 200): Promise<void> {
  return fc.assert(property, { seed: Number(Deno.env.get("SEED") ?? 1), numRuns });
}
