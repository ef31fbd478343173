import { cpSync } from "node:fs";
import { join } from "node:path";
import { MINUTE } from "../../../lib/core/limits.ts";
import { pause } from "../../../lib/core/scheduling.ts";
import type { Scenario } from "../bench.ts";
import { smallFiles } from "../data.ts";
import { temporaryFolder } from "../folders.ts";
import { run, Service } from "../processes.ts";
import { larder, LarderRepository } from "../tools/larder.ts";

const FOLDERS = 10;

/** One client, from just after it has made the first backup of each folder. */
export const idleFolders: Scenario = {
  name: "idle-folders",
  async measure(bench): Promise<void> {
    const { path, label } = await smallFiles(bench.quick ? 1000 : 5000);
    using folder = temporaryFolder();
    await using repository = await LarderRepository.open(folder.path);
    const copies = Array.from({ length: FOLDERS }, (_, at) => join(folder.path, `folder-${at}`));
    for (const copy of copies) cpSync(path, copy, { recursive: true });
    await run(repository.client("add", ...copies));
    await using client = new Service(repository.client("sync"));
    await client.until(
      async () =>
        (await repository.status()).folders.filter((each) => each.lastPass).length === FOLDERS,
      "the first passes",
    );
    for (const tool of bench.interleaved([larder])) {
      const meter = client.meter();
      await pause(MINUTE);
      const usage = meter();
      const what = `${FOLDERS} folders of ${label}`;
      bench.record(`CPU time of the client in an idle minute: ${what}`, tool, {
        value: usage.cpuMs,
        client: usage,
      });
      bench.record(
        `Its most memory in that minute: ${what}`,
        tool,
        { value: usage.peakBytes },
        "bytes",
      );
    }
  },
};
