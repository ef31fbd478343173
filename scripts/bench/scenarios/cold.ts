import { join } from "node:path";
import { GiB, MiB, SECOND } from "../../../lib/core/limits.ts";
import { pause } from "../../../lib/core/scheduling.ts";
import { formatSize } from "../../../lib/core/units.ts";
import type { Bench, Scenario } from "../bench.ts";
import { writeRandomFile } from "../data.ts";
import { bytesIn, temporaryFolder } from "../folders.ts";
import { failure } from "../processes.ts";
import { larder, LarderRepository, REMOTE } from "../tools/larder.ts";
import { restic } from "../tools/restic.ts";

const TEXT = "/usr/include";

/** What the cold tier takes on disk, and what cooling and cold reads cost a user. */
export const cold: Scenario = {
  name: "cold",
  async measure(bench): Promise<void> {
    await measureText(bench);
    await measureRandom(bench);
  },
};

async function measureText(bench: Bench): Promise<void> {
  const [packs, whole] = [`Stored: ${TEXT}, cold packs`, `Stored: ${TEXT}, idle data directory`];
  for (const tool of bench.interleaved([larder, restic])) {
    using folder = temporaryFolder();
    if (tool === restic) {
      await using repository = await restic.open(folder.path);
      await repository.backUp(TEXT);
      const value = bytesIn(join(folder.path, "repository"));
      for (const work of [packs, whole]) bench.record(work, tool, { value }, "bytes");
      continue;
    }
    await using _cooled = await backUpAndCool(bench, folder.path, TEXT, TEXT);
    bench.record(packs, tool, { value: bytesIn(join(folder.path, "data/cold")) }, "bytes");
    bench.record(whole, tool, { value: bytesIn(join(folder.path, "data")) }, "bytes");
  }
}

async function measureRandom(bench: Bench): Promise<void> {
  const size = bench.quick ? 256 * MiB : GiB;
  const label = `${formatSize(size)} random file`;
  using source = temporaryFolder();
  writeRandomFile(join(source.path, "random"), size);
  using original = Deno.openSync(join(source.path, "random"));
  const expected = new Uint8Array(1);
  original.seekSync(size / 2, Deno.SeekMode.Start);
  original.readSync(expected);

  for (const tool of bench.interleaved([larder])) {
    using folder = temporaryFolder();
    await using repository = await backUpAndCool(bench, folder.path, source.path, label);
    const growth = bytesIn(join(folder.path, "data")) - size;
    bench.record(`Stored beyond its size: ${label}`, tool, { value: growth }, "bytes");

    const began = performance.now();
    const response = await repository.fetch(`/download/${REMOTE}/random`, {
      range: `bytes=${size / 2}-`,
    });
    const reader = response.body!.getReader();
    const { value: first } = await reader.read();
    const value = performance.now() - began;
    await reader.cancel();
    if (first?.[0] !== expected[0]) throw failure("A cold range gave the wrong byte.");
    bench.record(`First byte from the middle, cold: ${label}`, tool, { value });
  }
}

/** Gives a server whose data is all cold. It is asked for `/health` all the while it cools. */
async function backUpAndCool(
  bench: Bench,
  folder: string,
  source: string,
  label: string,
): Promise<LarderRepository> {
  {
    await using hot = await LarderRepository.open(folder);
    await hot.backUp(source);
  }
  await using opened = new AsyncDisposableStack();
  const repository = opened.use(await LarderRepository.open(folder, ["--cold-after", "1ms"]));
  const usage = repository.server.meter();
  const began = performance.now();
  const isCooling = (): boolean => !Deno.readDirSync(join(folder, "data/hot")).next().done;
  const p99 = await repository.p99While("/health", isCooling);
  const cooling = { value: performance.now() - began, server: usage() };
  bench.record(`Cooling: ${label}`, larder, cooling);
  bench.record(`p99 of /health while cooling: ${label}`, larder, { value: p99 });
  // The round ends by shrinking the catalog.
  await pause(SECOND);
  opened.move();
  return repository;
}
