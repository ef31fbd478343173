import { join } from "node:path";
import { run, timed } from "../processes.ts";
import type { Tool } from "./tool.ts";

export const rsync: Tool = {
  name: "rsync",
  async describe(): Promise<string> {
    const [version] = /version \S+/.exec(await run({ command: ["rsync", "--version"] }))!;
    return `rsync ${version} as a plain local copy, with no versions, hashes or syncs: a floor, not a rival.`;
  },
  open(folder) {
    const copy = (from: string, to: string) => timed({ command: ["rsync", "-a", `${from}/`, to] });
    return Promise.resolve({
      backUp: (source) => copy(source, join(folder, "repository")),
      restore: (target) => copy(join(folder, "repository"), target),
      [Symbol.asyncDispose]: () => Promise.resolve(),
    });
  },
};
