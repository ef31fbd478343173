import { printStderr } from "../../../lib/system/program.ts";
import type { Scenario } from "../bench.ts";
import { systemTree } from "../data.ts";
import { temporaryFolder } from "../folders.ts";
import { openSlowLink } from "../slow_link.ts";
import { larder } from "../tools/larder.ts";
import { restic } from "../tools/restic.ts";

export const slowLink: Scenario = {
  name: "slow-link",
  async measure(bench): Promise<void> {
    if (Deno.uid() !== 0) return printStderr("slow-link is left out: making a link needs root.");
    const { path, label } = await systemTree(bench.quick);
    await using link = await openSlowLink();
    for (const tool of bench.interleaved([larder, restic])) {
      using folder = temporaryFolder();
      await using repository = await tool.open(folder.path, link);
      const before = await link.bytes();
      bench.record(`First backup over 100 Mbit/s: ${label}`, tool, await repository.backUp(path));
      bench.record(
        `Bytes on that wire: ${label}`,
        tool,
        { value: await link.bytes() - before },
        "bytes",
      );
    }
  },
};
