import { join } from "node:path";
import { MiB } from "../../../lib/core/limits.ts";
import type { Scenario } from "../bench.ts";
import { writeRandomFile, writeSmallFiles } from "../data.ts";
import { temporaryFolder } from "../folders.ts";
import { run } from "../processes.ts";
import { checkRestore } from "../round_trip.ts";
import { larder, LarderRepository } from "../tools/larder.ts";

/** Many clients at once, while the server cools what they send. Any error ends the benchmark. */
export const crowd: Scenario = {
  name: "crowd",
  async measure(bench): Promise<void> {
    const names = Array.from({ length: bench.quick ? 10 : 50 }, (_, i) => `client-${i}`);
    const label = `${names.length} clients, each with 200 small files and 4 MiB`;
    using source = temporaryFolder();
    for (const name of names) {
      writeSmallFiles(join(source.path, name), 200);
      writeRandomFile(join(source.path, name, "random"), 4 * MiB);
    }
    for (const tool of bench.interleaved([larder])) {
      using folder = temporaryFolder();
      await using repository = await LarderRepository.open(folder.path, ["--cold-after", "1s"]);
      const usage = repository.server.meter();
      const began = performance.now();
      let isDone = false;
      const synced = Promise.all(names.map((name) => {
        const { command, env } = repository.client(
          "sync",
          join(source.path, name),
          "--as",
          name,
          "--once",
        );
        // Real clients have processors of their own. These must not take the server's.
        return run({ command: ["nice", "-n", "19", ...command], env });
      })).finally(() => isDone = true);
      const [p99] = await Promise.all([repository.p99While("/list", () => !isDone), synced]);
      bench.record(`Syncing at once: ${label}`, tool, {
        value: performance.now() - began,
        server: usage(),
      });
      bench.record(`p99 of /list meanwhile`, tool, { value: p99 });
      const target = join(folder.path, "restored");
      await run(repository.client("restore", "/", target));
      await checkRestore(tool.name, source.path, target);
    }
  },
};
