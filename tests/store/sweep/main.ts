/** `deno task sweep`: tries faults one after another, and prints what they cost. */
import { Command } from "commander";
import { Sweep } from "./sweep.ts";

const { faults, seed } = new Command("deno task sweep")
  .option("--faults <count>", "how many faults to try", Number, 5000)
  .option("--seed <number>", "the first seed", Number, 0)
  .parse().opts();

using sweep = await Sweep.prepare();
const rows = {};
for (let next = seed; next < seed + faults; next++) {
  try {
    const { kind, fault, lostFiles } = await sweep.run(next);
    const row = rows[`${kind}: ${fault}`] ??= { faults: 0, "that lost files": 0, "most lost": 0 };
    row.faults++;
    if (lostFiles > 0) row["that lost files"]++;
    row["most lost"] = Math.max(row["most lost"], lostFiles);
  } catch (error) {
    console.log(error.message, error.cause);
    Deno.exitCode = 1;
  }
}
console.table(rows);
