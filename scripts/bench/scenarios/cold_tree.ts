import { join } from "node:path";
import type { Scenario } from "../bench.ts";
import { systemTree } from "../data.ts";
import { temporaryFolder } from "../folders.ts";
import { checkRestore } from "../round_trip.ts";
import { larder, LarderRepository } from "../tools/larder.ts";

/** The peers compress as they go, so their rows in `tree` are the ones to hold these against. */
export const coldTree: Scenario = {
  name: "cold-tree",
  async measure(bench): Promise<void> {
    const { path, label } = await systemTree(bench.quick);
    for (const tool of bench.interleaved([larder])) {
      using folder = temporaryFolder();
      await using repository = await LarderRepository.open(folder.path, ["--cold-after", "1s"]);
      const usage = repository.server.meter();
      const backup = await repository.backUp(path);
      const began = performance.now();
      const hot = join(folder.path, "data/hot");
      await repository.server.until(() => Deno.readDirSync(hot).next().done, "all to be cold");
      const value = backup.value + performance.now() - began;
      bench.record(`First backup until all is cold: ${label}`, tool, {
        ...backup,
        value,
        server: usage(),
      });
      const target = join(folder.path, "restored");
      const restore = await repository.restore(target);
      await checkRestore(tool.name, path, target);
      bench.record(`Restore from cold: ${label}`, tool, restore);
    }
  },
};
