/** `deno task simulate`: runs seeds one after another until there have been enough crashes. */
import { Command, InvalidArgumentError } from "commander";
import { CRASHES_PER_SEED, simulate } from "./simulation.ts";

function wholeNumber(text: string): number {
  if (/^[1-9]\d{0,14}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a whole number above 0.");
}

const { crashes, seed, trace, ignore, killAt, mirror } = new Command("deno task simulate")
  .option("--crashes <count>", "how many crashes to simulate", wholeNumber, 10_000)
  .option("--seed <number>", "the first seed", wholeNumber, Date.now())
  .option("--mirror", "with a mirror or a cold store, from which each crash is also rebuilt")
  .option("--trace", "print each operation and each step on the disk")
  .option("--ignore <sync>", "a kind of sync that the disk ignores, which should fail")
  .option("--kill-at <step>", "a step, as --trace names it, at which half of the lives end")
  .parse().opts();

const seeds = Math.ceil(crashes / CRASHES_PER_SEED);
console.log(`Running seeds ${seed} to ${seed + seeds - 1}.`);
for (let i = 0; i < seeds; i++) {
  await simulate(seed + i, { ignore, killAt, mirror, trace: trace ? console.log : undefined });
}
console.log(`The store matched the model after each of ${seeds * CRASHES_PER_SEED} crashes.`);
