/** `deno task bench`: Larder beside its peers, on the same data in one run. */
import { Option } from "commander";
import { LarderError } from "../../lib/core/errors.ts";
import { examples, EXIT, newProgram, print, runProgram } from "../../lib/system/program.ts";
import { Bench, type Scenario, TOOLS } from "./bench.ts";
import { describeMachine, report } from "./report.ts";
import { bigFile } from "./scenarios/big_file.ts";
import { cold } from "./scenarios/cold.ts";
import { coldTree } from "./scenarios/cold_tree.ts";
import { crowd } from "./scenarios/crowd.ts";
import { download } from "./scenarios/download.ts";
import { idleFolders } from "./scenarios/idle_folders.ts";
import { machine } from "./scenarios/machine.ts";
import { million } from "./scenarios/million.ts";
import { pages } from "./scenarios/pages.ts";
import { savedFile } from "./scenarios/saved_file.ts";
import { slowLink } from "./scenarios/slow_link.ts";
import { smallTree, tree } from "./scenarios/tree.ts";
import { nginx } from "./tools/nginx.ts";

const SCENARIOS: Scenario[] = [
  machine,
  tree,
  smallTree,
  coldTree,
  slowLink,
  bigFile,
  download,
  cold,
  savedFile,
  idleFolders,
  million,
  crowd,
  pages,
];

async function measure(
  { quick = false, only, runs }: { quick?: boolean; only?: string[]; runs?: string },
): Promise<void> {
  if (Deno.build.os !== "linux") {
    throw new LarderError("unavailable", "The benchmark reads /proc.", "Run it on Linux.");
  }
  const setting = await Promise.all([
    describeMachine(),
    ...[...TOOLS, nginx].map((tool) => tool.describe()),
  ]);
  const bench = new Bench(quick, Number(runs ?? (quick ? 1 : 3)));
  for (const scenario of SCENARIOS) {
    if (!only || only.includes(scenario.name)) await scenario.measure(bench);
  }
  print(report(bench, setting));
}

// Exiting, unlike dying of the signal, removes the temporary folders.
Deno.addSignalListener("SIGINT", () => Deno.exit(EXIT.failed));

await runProgram(
  newProgram("deno task bench")
    .description("Measures Larder and its peers, and prints a table. Needs 15 GiB in TMPDIR.")
    .option("--quick", "one run instead of three, on smaller data")
    .addOption(new Option("--runs <count>", "runs of each").choices(["1", "3", "5", "9"]))
    .addOption(
      new Option("--only <name...>", "run only these scenarios").choices(
        SCENARIOS.map(({ name }) => name),
      ),
    )
    .addHelpText("after", examples("deno task bench --quick --only tree"))
    .action(measure),
);
