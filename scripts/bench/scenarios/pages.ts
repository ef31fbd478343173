import { MAX_COMMIT_VERSIONS, SECOND } from "../../../lib/core/limits.ts";
import { API } from "../../../lib/core/protocol.ts";
import { counted } from "../../../lib/core/text.ts";
import { pause } from "../../../lib/core/scheduling.ts";
import type { Scenario } from "../bench.ts";
import { temporaryFolder } from "../folders.ts";
import { failure } from "../processes.ts";
import { larder, LarderRepository } from "../tools/larder.ts";

const WIDE_FILES = 50_000;
const FILES_PER_DIRECTORY = 100;
const WORDS = ["photo", "invoice", "notes", "track", "report"];
/** Longer than the server waits before it indexes names. */
const QUIET_MS = 4 * SECOND;
const IDLE_CPU_MS = 50;

/** How long a person waits for a listing or a search. The target for each is 100 ms. */
export const pages: Scenario = {
  name: "pages",
  async measure(bench): Promise<void> {
    const total = bench.quick ? 150_000 : 1_000_000;
    using folder = temporaryFolder();
    await using repository = await LarderRepository.open(folder.path);
    await fill(repository, total);
    await untilIndexed(repository);

    const wide = `First page of ${counted(WIDE_FILES, "file")}`;
    const search = `Search in ${counted(total, "name")}`;
    const firstWide = nameAt(total - WIDE_FILES);
    const cases = [
      [`${wide}, by name`, "/list/wide", nameAt(total - WIDE_FILES + 1)],
      [`${wide}, by size`, "/list/wide?sort=size&desc=1", nameAt(total - WIDE_FILES + 1)],
      [`${search}, one match`, `/search?q=${nameAt(total - 1)}`, nameAt(total - 1)],
      [`${search}, a common word`, "/search?q=photo", nameAt(0)],
      [`${search}, a common word in one directory`, "/search/wide?q=photo", firstWide],
    ];
    for (const tool of bench.interleaved([larder])) {
      for (const [work, url, expected] of cases) {
        const began = performance.now();
        const page = await (await repository.fetch(url)).text();
        const value = performance.now() - began;
        if (!page.includes(`/${expected}"`)) throw failure(`${url} has no link to ${expected}.`);
        bench.record(work, tool, { value });
      }
    }
  },
};

function nameAt(index: number): string {
  return `${WORDS[index % WORDS.length]}-${String(index).padStart(7, "0")}.dat`;
}

/** Empty files. The wide directory comes last, where a search reaches it last. */
async function fill(repository: LarderRepository, total: number): Promise<void> {
  const directoryAt = (index: number): string =>
    index < total - WIDE_FILES ? `tree/${Math.floor(index / FILES_PER_DIRECTORY)}` : "wide";
  for (let start = 0; start < total; start += MAX_COMMIT_VERSIONS) {
    const changes = Array.from({ length: MAX_COMMIT_VERSIONS }, (_, i) => ({
      path: `${directoryAt(start + i)}/${nameAt(start + i)}`,
      kind: "file",
      mtime: 0,
    }));
    const body = JSON.stringify({ changes });
    const response = await repository.fetch(`${API}/commits`, {}, { method: "POST", body });
    const answer = await response.text();
    if (!response.ok) throw failure(`A commit was refused: ${answer}`);
  }
}

async function untilIndexed({ server }: LarderRepository): Promise<void> {
  await pause(QUIET_MS);
  await server.until(async () => {
    const usage = server.meter();
    await pause(SECOND);
    return usage().cpuMs < IDLE_CPU_MS;
  }, "the names to be indexed");
}
