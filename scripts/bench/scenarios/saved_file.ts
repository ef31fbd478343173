import { join } from "node:path";
import { SECOND } from "../../../lib/core/limits.ts";
import { pause } from "../../../lib/core/scheduling.ts";
import type { Scenario } from "../bench.ts";
import { smallFiles } from "../data.ts";
import { temporaryFolder } from "../folders.ts";
import { Service } from "../processes.ts";
import { larder, LarderRepository, REMOTE } from "../tools/larder.ts";

/** A watched folder. The peers do not watch, so Larder runs alone. */
export const savedFile: Scenario = {
  name: "saved-file",
  async measure(bench): Promise<void> {
    const { path, label } = await smallFiles(bench.quick ? 10_000 : 100_000);
    using folder = temporaryFolder();
    await using repository = await LarderRepository.open(folder.path);
    await using client = new Service(repository.client("sync", path, "--as", REMOTE));
    await client.until(
      async () => (await repository.status()).folders[0]?.lastPass,
      "the first pass",
    );

    for (const tool of bench.interleaved([larder])) {
      const content = crypto.randomUUID();
      const usage = client.meter();
      const began = performance.now();
      Deno.writeTextFileSync(join(path, "newest"), content);
      await client.until(
        async () => await (await repository.fetch(`/download/${REMOTE}/newest`)).text() === content,
        "the saved file",
      );
      const sample = { value: performance.now() - began, client: usage() };
      bench.record(`From saving to safe, 3 s of it settling: ${label}`, tool, sample);
    }
    for (const tool of bench.interleaved([larder])) {
      const [clientUsage, serverUsage] = [client.meter(), repository.server.meter()];
      await pause(10 * SECOND);
      const usages = { client: clientUsage(), server: serverUsage() };
      bench.record(`CPU time of the client in 10 idle seconds: ${label}`, tool, {
        value: usages.client.cpuMs,
        ...usages,
      });
    }
  },
};
