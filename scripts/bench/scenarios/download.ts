import { join } from "node:path";
import type { Scenario } from "../bench.ts";
import { randomFile } from "../data.ts";
import { temporaryFolder } from "../folders.ts";
import { run, timed } from "../processes.ts";
import { larder, LarderRepository, REMOTE } from "../tools/larder.ts";
import { nginx, serveWithNginx } from "../tools/nginx.ts";

/** Plain HTTP with curl. */
export const download: Scenario = {
  name: "download",
  async measure(bench): Promise<void> {
    const { path, label } = await randomFile(bench.quick);
    const file = join(path, "random");
    using folder = temporaryFolder();
    await using repository = await LarderRepository.open(folder.path);
    await repository.backUp(path);
    const [service, url] = await serveWithNginx(path, folder.path);
    await using peer = service;
    const curl = ["curl", "-fsS", "--noproxy", "*", "-u", `:${repository.token}`];
    const own = [...curl, `${repository.url}/download/${REMOTE}/random`];
    await run({ command: ["bash", "-o", "pipefail", "-c", '"$@" | cmp - "$0"', file, ...own] });
    for (const tool of bench.interleaved([larder, nginx])) {
      const [command, server] = tool === larder
        ? [own, repository.server]
        : [[...curl, `${url}/random`], peer];
      const sample = await timed({ command: [...command, "-o", "/dev/null"] }, server);
      bench.record(`Hot download: ${label}`, tool, sample);
    }
    // A body without a length takes another path through the runtime.
    const form = [
      "-H",
      "Transfer-Encoding: chunked",
      "-F",
      `file=@${file}`,
      `${repository.url}/upload`,
    ];
    for (const tool of bench.interleaved([larder])) {
      const sample = await timed({ command: [...curl, ...form] }, repository.server);
      bench.record(`Chunked form upload, content known: ${label}`, tool, sample);
    }
  },
};
