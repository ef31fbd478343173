import { printStderr } from "../../lib/system/program.ts";
import type { Sample } from "./processes.ts";
import { borg } from "./tools/borg.ts";
import { larder } from "./tools/larder.ts";
import { restic } from "./tools/restic.ts";
import { rsync } from "./tools/rsync.ts";
import type { Peer, Tool } from "./tools/tool.ts";

export const TOOLS: Tool[] = [larder, restic, borg, rsync];

export interface Scenario {
  /** For `--only`. */
  name: string;
  measure(bench: Bench): Promise<void>;
}

/** Every run's sample of one tool doing one piece of work. Less is better. */
export interface Row {
  work: string;
  tool: Peer;
  unit: "ms" | "bytes";
  samples: Sample[];
}

/** What a scenario is given: how much to run, and a place for its results. */
export class Bench {
  readonly rows: Row[] = [];

  constructor(readonly quick: boolean, readonly runs: number) {}

  /** Every tool once per run, each run led by another, so that drift favours none of them. */
  *interleaved<Each extends Peer>(tools: Each[]): Generator<Each> {
    for (let run = 0; run < this.runs; run++) {
      for (let turn = 0; turn < tools.length; turn++) yield tools[(run + turn) % tools.length];
    }
  }

  record(work: string, tool: Peer, sample: Sample, unit: Row["unit"] = "ms"): void {
    let row = this.rows.find((each) => each.work === work && each.tool === tool);
    if (!row) this.rows.push(row = { work, tool, unit, samples: [] });
    row.samples.push(sample);
    printStderr(
      `${work}, ${tool.name}, run ${row.samples.length}: ${Math.round(sample.value)} ${unit}`,
    );
  }
}
