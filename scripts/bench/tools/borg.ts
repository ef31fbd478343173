import { join } from "node:path";
import { run, timed } from "../processes.ts";
import type { Repository, Tool } from "./tool.ts";

async function describe(): Promise<string> {
  const version = (await run({ command: ["borg", "--version"] })).trim();
  return `${version} on a local repository, with no server, no encryption and \`zstd,3\`.`;
}

async function open(folder: string): Promise<Repository> {
  const env = { BORG_REPO: join(folder, "repository"), BORG_BASE_DIR: folder };
  await run({ command: ["borg", "init", "--encryption=none"], env });
  let archive = 0;
  return {
    backUp: (cwd) =>
      timed({
        command: ["borg", "create", "--compression=zstd,3", `::${++archive}`, "."],
        cwd,
        env,
      }),
    restore: (cwd) => timed({ command: ["borg", "extract", `::${archive}`], cwd, env }),
    [Symbol.asyncDispose]: () => Promise.resolve(),
  };
}

export const borg: Tool = { name: "Borg", describe, open };
