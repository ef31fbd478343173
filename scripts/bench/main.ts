/** `deno task bench`: Larder beside its peers, on the same data in one run. */
import { Option } from "commander";
import { LarderError } from "../../lib/core/errors.ts";
import { examples, EXIT, newProgram, print, runProgram } from "../../lib/system/program.ts";
import { Bench, type Scenario, TOOLS } from "./bench.ts";
import { describeMachine, report } from "./report.ts";
import { bigFile } from "./scenarios/big_file.ts";
import { cold } from "./scenarios/cold.ts";
import { pages } from "./scenarios/pages.ts";
import { savedFile } from "./scenarios/saved_file.ts";
import { tree } from "./scenarios/tree.ts";

const SCENARIOS: Scenario[] = [tree, bigFile, savedFile, cold, pages];

async function measure(
  { quick = false, only }: { quick?: boolean; only?: string[] },
): Promise<void> {
  if (Deno.build.os !== "linux") {
    throw new LarderError("unavailable", "The benchmark reads /proc.", "Run it on Linux.");
  }
  const setting = await Promise.all([describeMachine(), ...TOOLS.map((tool) => tool.describe())]);
  const bench = new Bench(quick);
  for (const scenario of SCENARIOS) {
    if (!only || only.includes(scenario.name)) await scenario.measure(bench);
  }
  print(report(bench, setting));
}

// Exiting, unlike dying of the signal, removes the temporary folders.
Deno.addSignalListener("SIGINT", () => Deno.exit(EXIT.failed));

await runProgram(
  newProgram("deno task bench")
    .description("Measures Larder, restic and Borg, and prints a table. Needs 7 GiB in TMPDIR.")
    .option("--quick", "one run instead of three, a smaller big file and fewer names")
    .addOption(
      new Option("--only <name...>", "run only these scenarios").choices(
        SCENARIOS.map(({ name }) => name),
      ),
    )
    .addHelpText("after", examples("deno task bench --quick --only tree"))
    .action(measure),
);
