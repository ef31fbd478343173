import { hash, randomBytes } from "node:crypto";
import { join } from "node:path";
import { GiB, MiB } from "../../../lib/core/limits.ts";
import { writeAll } from "../../../lib/system/program.ts";
import type { Scenario } from "../bench.ts";
import { temporaryFolder } from "../folders.ts";
import type { Peer } from "../tools/tool.ts";

const PIECES = GiB / MiB;
const itself: Peer = { name: "machine", describe: () => Promise.resolve("") };

/** What no program here can beat. nginx's download shows the same for loopback. */
export const machine: Scenario = {
  name: "machine",
  measure(bench): Promise<void> {
    const piece = randomBytes(MiB);
    for (const tool of bench.interleaved([itself])) {
      let began = performance.now();
      for (let i = 0; i < PIECES; i++) hash("sha256", piece);
      bench.record("SHA-256 of 1 GiB on one core", tool, { value: performance.now() - began });
      using folder = temporaryFolder();
      using file = Deno.createSync(join(folder.path, "file"));
      began = performance.now();
      for (let i = 0; i < PIECES; i++) writeAll(file, piece);
      file.syncSync();
      bench.record("Writing and syncing 1 GiB", tool, { value: performance.now() - began });
    }
    return Promise.resolve();
  },
};
