import type { Scenario } from "../bench.ts";
import { smallFiles } from "../data.ts";
import { temporaryFolder } from "../folders.ts";
import { failure } from "../processes.ts";
import { larder, LarderRepository } from "../tools/larder.ts";

/** The same work on ten times the files. */
export const million: Scenario = {
  name: "million",
  async measure(bench): Promise<void> {
    for (const count of bench.quick ? [10_000, 100_000] : [100_000, 1_000_000]) {
      const { path, label } = await smallFiles(count);
      for (const tool of bench.interleaved([larder])) {
        using folder = temporaryFolder();
        const first = await LarderRepository.open(folder.path);
        {
          await using repository = first;
          bench.record(`First backup: ${label}`, tool, await repository.backUp(path));
          bench.record(`Nothing changed: ${label}`, tool, await repository.backUp(path));
        }
        bench.record(`rebuild: ${label}`, tool, await first.rebuild());
        const began = performance.now();
        await using restarted = await LarderRepository.open(folder.path);
        bench.record(`Server start: ${label}`, tool, { value: performance.now() - began });
        const { files, damagedVersions } = await restarted.status();
        if (files !== count + 1 || damagedVersions > 0) {
          throw failure(`The server lacks some of ${label}.`);
        }
      }
    }
  },
};
