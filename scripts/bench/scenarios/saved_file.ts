import { join } from "node:path";
import { API, type Status } from "../../../lib/core/protocol.ts";
import type { Scenario } from "../bench.ts";
import { temporaryFolder } from "../folders.ts";
import { Service } from "../processes.ts";
import { larder, LarderRepository, REMOTE } from "../tools/larder.ts";

const WORK = "From saving a file to downloading it (3 s of it is `--settle`)";

/** A watched folder. The peers do not watch, so Larder runs alone. */
export const savedFile: Scenario = {
  name: "saved-file",
  async measure(bench): Promise<void> {
    using source = temporaryFolder();
    using folder = temporaryFolder();
    await using repository = await LarderRepository.open(folder.path);
    await using client = new Service(repository.client("sync", source.path, "--as", REMOTE));
    await client.until(async () => {
      const status: Status = await (await repository.fetch(`${API}/status`)).json();
      return status.folders[0]?.lastPass;
    }, "the first pass");

    for (const tool of bench.interleaved([larder])) {
      const content = crypto.randomUUID();
      const [clientUsage, serverUsage] = [client.meter(), repository.server.meter()];
      const began = performance.now();
      Deno.writeTextFileSync(join(source.path, "saved"), content);
      await client.until(
        async () => await (await repository.fetch(`/download/${REMOTE}/saved`)).text() === content,
        "the saved file",
      );
      const value = performance.now() - began;
      bench.record(WORK, tool, { value, client: clientUsage(), server: serverUsage() });
    }
  },
};
