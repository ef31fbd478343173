import { join } from "node:path";
import { type Bench, TOOLS } from "./bench.ts";
import type { Source } from "./data.ts";
import { temporaryFolder } from "./folders.ts";
import { failure, run } from "./processes.ts";
import type { Tool } from "./tools/tool.ts";

/** Has every tool back up a folder, pass over it again, and restore it. */
export async function measureRoundTrip(
  bench: Bench,
  { path: source, label }: Source,
  tools: Tool[] = TOOLS,
): Promise<void> {
  // Reads every file, so that the first tool finds the same warm cache as the others.
  await run({ command: ["find", source, "-type", "f", "-exec", "cksum", "{}", "+"] });
  for (const tool of bench.interleaved(tools)) {
    using folder = temporaryFolder();
    await using repository = await tool.open(folder.path);
    bench.record(`First backup: ${label}`, tool, await repository.backUp(source));
    bench.record(`Nothing changed: ${label}`, tool, await repository.backUp(source));
    const target = join(folder.path, "restored");
    Deno.mkdirSync(target);
    const restore = await repository.restore(target);
    await checkRestore(tool.name, source, target);
    bench.record(`Restore: ${label}`, tool, restore);
  }
}

/** Compares content, modes, times and symlinks. */
export async function checkRestore(tool: string, source: string, target: string): Promise<void> {
  const command = ["rsync", "-nrlptci", "--delete", `${source}/`, `${target}/`];
  // The tools differ on whether the target itself takes on the source's mode and time.
  const differences = (await run({ command })).replace(/^\S+ \.\/\n/m, "");
  if (differences) {
    throw failure(`${tool} restored ${source} wrongly: ${differences.slice(0, 1000)}`);
  }
}
